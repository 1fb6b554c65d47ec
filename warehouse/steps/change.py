"""The analysis of change: from the last published reserve to this one, a cause at a time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import polars as pl
from jointlife.engine.basis.basis import (
    FIT_TABLES,
    MODEL_TABLES,
    MORTALITY_TABLES,
    SEGMENT_TABLES,
    ValuationBasis,
)
from jointlife.engine.core.errors import ModelError
from jointlife.engine.results import movement
from jointlife.engine.results.movement import Totals
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.warehouse.inputs.portfolio.batches import offer_of
from jointlife.warehouse.reading.faults import validate
from jointlife.warehouse.steps.run import Run, basis_of
from jointlife.warehouse.store.policy_batches import Batches
from jointlife.warehouse.store.store import Store, identifier

_MORTALITY = (
    "mortality_multiplier",
    "age_shift",
    "improvement",
    "table_year",
    "select",
    "extrapolate",
    "unisex",
)
_STEPS = pl.Schema(
    {
        "model": pl.String,
        "position": pl.Int32,
        "step": pl.String,
        "note": pl.String,
        "reserve_before": pl.Float64,
        "reserve_after": pl.Float64,
    }
)
Reserves = dict[str, float]  # by model


def _taking(
    old: ValuationBasis,
    new: ValuationBasis,
    tables: tuple[str, ...],
    basis: tuple[str, ...],
    **parts: Any,
) -> ValuationBasis:
    """The old basis with these tables, basis keys and other settings from the new one."""
    changed = old.settings.basis.model_copy(
        update={k: getattr(new.settings.basis, k) for k in basis}
    )
    settings = old.settings.model_copy(update={"basis": changed, **parts})
    return replace(
        old, settings=settings, tables={**old.tables, **{t: new.tables[t] for t in tables}}
    )


def _bases(old: ValuationBasis, new: ValuationBasis) -> dict[str, ValuationBasis]:
    """The basis after each step. A model that is only in one of the runs moves under `other`."""
    before, after = old.settings.all_models, new.settings.all_models
    common = {name: model for name, model in before.items() if name in after}
    products = new.settings.products | old.products
    # A segment that only the new policies use comes with them.
    added = {n: own for n, own in new.settings.mortality.items() if n not in old.settings.mortality}
    rows = {
        t: pl.concat([old.tables[t], new.tables[t].filter(pl.col("segment").is_in(list(added)))])
        for t in SEGMENT_TABLES.values()
    }
    portfolio = _taking(
        old, new, (), (), models=common, products=products, mortality=old.settings.mortality | added
    )
    portfolio = replace(portfolio, tables={**portfolio.tables, **rows}, today=new.today)
    tables = (*MORTALITY_TABLES, *MODEL_TABLES)
    single = {n: after[n] for n in common if after[n].kind in ("multistate", "decrement")}
    mortality = _taking(
        portfolio, new, tables, _MORTALITY, models=common | single, mortality=new.settings.mortality
    )
    dependence = _taking(mortality, new, FIT_TABLES, (), models={n: after[n] for n in common})
    interest = _taking(dependence, new, ("yield_curve",), ("interest",))
    return {
        "portfolio": portfolio,
        "mortality": mortality,
        "dependence": dependence,
        "interest": interest,
    }


def _same(a: ValuationBasis, b: ValuationBasis) -> bool:
    """Whether two bases must give the same reserves for the same policies."""

    def basis(settings: Assumptions) -> dict[str, Any]:
        return settings.basis.model_dump(exclude={"valuation_date", "age", "age_gap"})

    alike = basis(a.settings) == basis(b.settings) and a.products == b.products
    alike = alike and a.settings.mortality == b.settings.mortality
    alike = alike and all(
        b.settings.all_models.get(n) == m for n, m in a.settings.all_models.items()
    )
    return alike and all(a.tables[table].equals(b.tables[table]) for table in a.tables)


def _checked(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """Reserves on a basis that these policies were not validated against, if it can value them."""
    offer = offer_of(basis.settings, basis.today, basis)
    labels = {"product": offer.products, "state": offer.states}
    labels |= {name: offer.segments for name in policies.columns if name.startswith("mortality_")}
    rows = policies.with_columns(
        *(pl.col(n).cast(pl.String).cast(pl.Enum(own), strict=False) for n, own in labels.items()),
        pl.col("^sex_.$").cast(pl.String),
        status=pl.lit("in_force"),
        file=pl.lit(""),
        line="policy_no",
    )
    if (faults := validate(rows, offer.rules(rows.columns))).height:
        raise ModelError(f"a policy's {faults['column'][0]} {faults['problem'][0]}")
    return movement.reserves_by_fate(basis, policies)


def _matching(
    store: Store, columns: str, policies: pl.DataFrame, key: str, where: str = "true"
) -> pl.DataFrame:
    """The store's policies that share this column's value with one of these."""
    store.connection.register("others", policies.select(pl.col(key).unique()).to_arrow())
    return store.query(f"SELECT {columns} FROM policies JOIN others USING ({key}) WHERE {where}")


@dataclass(frozen=True)
class _Books:
    run: Run
    old: Store

    def after_time(self, basis: ValuationBasis) -> Totals:
        def rolled_on(policies: pl.DataFrame) -> pl.DataFrame:
            later = _matching(
                self.run.store, "policy_id, duration, state, status", policies, "policy_id"
            )
            return movement.rolled_on(policies, later, basis, self.run.today)

        old = Batches(self.old, self.run.settings.compute.batch_size, with_dates=True)
        work = partial(movement.time_passes, basis)
        return movement.as_totals(
            list(self.run.over_policies("analysis of change: time", work, old, rolled_on))
        )

    def _with_origin(self, policies: pl.DataFrame) -> pl.DataFrame:
        in_force, members = "status = 'in_force'", pl.Series(dtype=pl.String)
        if "member_id" in policies and "member_id" in self.old.columns("policy_rows"):
            members = _matching(self.old, "member_id", policies, "member_id", in_force).to_series()
        earlier = _matching(self.old, "policy_id, state", policies, "policy_id", in_force)
        return movement.with_origin(policies, earlier, members)

    def today(self, step: str, basis: ValuationBasis) -> Totals:
        prepare = self._with_origin if step == "portfolio" else None
        found = self.run.over_policies(
            f"analysis of change: {step}", partial(_checked, basis), None, prepare
        )
        return movement.as_totals(list(found))


def _stored(store: Store) -> Reserves:
    rows = store.query("SELECT model, reserve FROM totals WHERE reserve IS NOT NULL ORDER BY ALL")
    return dict(rows.group_by("model", maintain_order=True).sum().iter_rows())


def _fingerprint(store: Store) -> Any:
    names = sorted(set(store.columns("policy_rows")) - {"file", "line"})
    names = [name for name in names if not name.startswith("_")]  # groups change no reserve
    listed = ", ".join(map(identifier, names))
    return names, store.value(f"SELECT bit_xor(hash(p)) FROM (SELECT {listed} FROM policies) p")


def _parts(steps: pl.DataFrame, found: dict[str, Totals]) -> pl.DataFrame:
    """A step is split where it and the one before it could be valued alone."""
    rows = []
    for model, step, change in steps.select("model", "step", "change").iter_rows():
        parts, old = {step: change}, found.get("time", {}).get(model, {})
        if step == "time" and step in found:
            parts = movement.time_parts(change, old)
        elif step == "portfolio" and {"time", step} <= found.keys():
            parts = movement.portfolio_parts(change, old, found[step].get(model, {}))
        rows += [{"model": model, "step": step, "part": p, "change": c} for p, c in parts.items()]
    return pl.DataFrame(rows).with_columns(position=pl.int_range(1, pl.len() + 1).over("model"))


def analyse(run: Run, old: Store) -> dict[str, pl.DataFrame]:
    """Each step revalues the book with one more thing changed, so the steps add up exactly."""
    assert run.previous is not None
    before, now, books = basis_of(old, run.previous), run.basis, _Books(run, old)
    opening, closing = _stored(old), _stored(run.store)
    common = before.settings.all_models.keys() & now.settings.all_models.keys()
    same_book = _fingerprint(old) == _fingerprint(run.store)
    found: dict[str, Totals] = {"time": {}, "portfolio": {}} if same_book else {}
    rows, totals, valued = [], opening, before if same_book else None
    for position, (step, basis) in enumerate({"time": before, **_bases(before, now)}.items(), 1):
        after, note = totals, None
        try:
            if step == "time" and not same_book:
                found[step] = books.after_time(basis)
                after = movement.whole(found[step])
            elif step != "time" and not (valued and _same(basis, valued)):
                if step == "portfolio" or not _same(basis, now):
                    found[step] = books.today(step, basis)
                after, valued = closing if _same(basis, now) else movement.whole(found[step]), basis
        except ModelError as error:
            note = f"counted in a later step, as it cannot be valued alone: {error}"
        # A model that only one of the runs has moves under `other`.
        after = opening | {name: after.get(name, 0.0) for name in common}
        rows += [
            (name, position, step, note, totals.get(name, 0.0), after.get(name, 0.0))
            for name in sorted(opening | closing)
        ]
        totals = after
    rows += [
        (name, position + 1, "other", None, totals.get(name, 0.0), closing.get(name, 0.0))
        for name in sorted(opening | closing)
    ]
    if not rows:
        return {}
    steps = pl.DataFrame(rows, _STEPS, orient="row").with_columns(
        change=pl.col("reserve_after") - pl.col("reserve_before"),
        previous_run_id=pl.lit(run.previous.run_id),
    )
    return {"analysis_of_change": steps, "analysis_of_change_parts": _parts(steps, found)}
