"""The results that head a run's summary and its report, in the order in which they matter."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import polars as pl
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.config.settings import Report, Settings
from jointlife.warehouse.presentation import verdicts
from jointlife.warehouse.presentation.basis_in_words import basis_in_words, scenario_in_words
from jointlife.warehouse.presentation.exhibit import MONEY, MOVE, Exhibit, in_currency, number
from jointlife.warehouse.presentation.movement import Money, Movement
from jointlife.warehouse.store.store import Store

MOST_GROUP_ROWS = 300
# A reserve below this share of its benefits is a small difference, of which a percentage misleads.
_NEAR_ZERO = 0.1
_IN_ORDER = "JOIN (SELECT model, min(model_no) AS place FROM models GROUP BY model) USING (model)"


def _whole_book(store: Store) -> pl.DataFrame:
    """A run from before `liability` has only each model's own policies."""
    if not store.count("liability"):
        return store.query(
            f"""SELECT model, sum(policies)::BIGINT AS policies, NULL AS members,
                       sum(reserve) AS reserve, NULL AS duration, NULL AS pv01
                FROM totals {_IN_ORDER} WHERE reserve IS NOT NULL
                GROUP BY model, place ORDER BY place"""
        )
    # Release 2 kept only the groups' durations, which give the book's if every group has one.
    durations = (
        "SELECT model, duration FROM liability_effects"
        if "duration" in store.columns("liability_effects")
        else """SELECT model, sum(duration * reserve) / nullif(sum(reserve), 0) AS duration
                FROM liability GROUP BY model HAVING count(duration) = count(*)"""
    )
    return store.query(
        f"""SELECT model, sum(policies)::BIGINT AS policies,
                   nullif(sum(members), sum(policies))::BIGINT AS members, sum(reserve) AS reserve,
                   duration, sum(pv01) AS pv01
            FROM (SELECT model, policies, members, reserve, pv01 FROM liability)
            LEFT JOIN ({durations}) USING (model)
            {_IN_ORDER} GROUP BY model, duration, place ORDER BY place"""
    )


def _of_the_book(store: Store, exhibit: Exhibit) -> Exhibit:
    """Marks an exhibit of an earlier release's run, if a model in it lacks some of the policies."""
    in_force = "SELECT count(*) FROM policy_rows WHERE status = 'in_force'"
    partial = f"(SELECT model FROM totals GROUP BY model HAVING sum(policies) < ({in_force}))"
    if store.count("liability_products") or not store.count(partial):
        return exhibit
    note = "The release that made this run left out the policies that a model cannot value."
    return replace(
        exhibit, title=f"{exhibit.title}, in part", note=f"{exhibit.note} {note}".strip()
    )


def _headed(store: Store, table: str) -> str:
    """The table's rows for the models that head the liability, with each model's `place`."""
    if store.count("liability_products"):
        table = f"(FROM {table} SEMI JOIN liability_products USING (model))"
    return f"{table} {_IN_ORDER}"


def _liability(store: Store, book: pl.DataFrame, settings: Settings) -> Exhibit:
    heads = [("Model", None), ("Policies", ","), ("Members", ","), ("Liability", MONEY)]
    note = (
        "Duration is in years. PV01 is the rise in the liability if every spot rate falls by 0.01%."
    )
    heads += [("Duration", ".1f"), ("PV01", MONEY)]
    if settings.inflation and book.height:
        ie01 = store.query("SELECT model, sum(ie01) FROM liability GROUP BY model")
        book = book.join(ie01, on="model", how="left", maintain_order="left")
        heads.append(("IE01", MONEY))
        note += " IE01 is the rise if inflation is 0.01% higher every year."
    return Exhibit.of("The liability", heads, book.rows(), note)


def _effects(store: Store) -> list[dict[str, Any]]:
    return store.query(
        f"""SELECT e.*, CASE WHEN abs(independent_reserve) > {_NEAR_ZERO} * benefits
                             THEN total_effect / abs(independent_reserve) END AS share
            FROM liability_effects e JOIN models USING (model) LEFT JOIN (
                SELECT model, sum(abs(pv_benefits)) AS benefits FROM liability_cashflows GROUP BY 1
            ) USING (model)
            WHERE kind <> 'independent' AND lives = 2 AND total_effect IS NOT NULL
            ORDER BY model_no"""
    ).to_dicts()


def _effects_table(effects: list[dict[str, Any]]) -> Exhibit:
    parts = {"level": "Level", "dependence": "Dependence", "total": "Together"}
    heads = [("Model", None), ("Effect", None), ("Change", MOVE), ("Of the liability", "+.2%")]
    rows = []
    for effect in effects:
        for part, label in parts.items():
            change, low, high = (effect[f"{part}_{name}"] for name in ("effect", "low", "high"))
            share = None if effect["share"] is None else change / abs(effect["independent_reserve"])
            rows.append((effect["model"] * (part == "level"), label, change, share, low, high))
    note = (
        "Level is what a model does to each life's own survival. "
        "Dependence is how the two lives move together."
    )
    if any(effect["total_low"] is not None for effect in effects):
        note += " The intervals hold the fit's uncertainty, and not that of the choice of model."
    return Exhibit.of(
        "Against independent lives", [*heads, ("95% from", MOVE), ("to", MOVE)], rows, note
    )


def _groups(store: Store, models: list[str]) -> Exhibit:
    rows = store.read("liability")
    names = rows.columns[1 : rows.columns.index("policies")]
    if not names or rows.is_empty():
        return Exhibit("", [], [])
    by_group: dict[tuple[Any, ...], dict[str, dict[str, Any]]] = {}
    for row in rows.sort("reserve", descending=True).iter_rows(named=True):
        by_group.setdefault(tuple(row[name] or "(blank)" for name in names), {})[row["model"]] = row
    largest, first = list(by_group)[:MOST_GROUP_ROWS], models[0]
    body = [
        [
            *group,
            by_model[first]["policies"],
            *(by_model[m]["reserve"] for m in models),
            by_model[first]["duration"],
        ]
        for group in sorted(largest)
        for by_model in [by_group[group]]
    ]
    heads = [*((name, None) for name in names), ("Policies", ","), *((m, MONEY) for m in models)]
    note = f"Duration is under {first}." if len(models) > 1 else ""
    if len(by_group) > len(largest):
        note += f" These are the largest of {len(by_group):,} groups; `liability` has all."
    return Exhibit.of("The liability by group", [*heads, ("Duration", ".1f")], body, note.strip())


def _products(store: Store, models: list[str]) -> Exhibit:
    """Each model's column adds up to its liability. Any other value gets a row of its own."""
    totals = store.rows(
        f"""SELECT * EXCLUDE (place) FROM (
                SELECT product, model, sum(policies), sum(reserve),
                       min(valued_under) FILTER (valued_under <> model)
                FROM liability_products GROUP BY product, model
                UNION ALL SELECT product, model, policies, reserve, NULL FROM totals t
                ANTI JOIN liability_products l ON l.product = t.product AND l.valued_under = t.model
                WHERE reserve IS NOT NULL
            ) {_IN_ORDER} ORDER BY product, place"""
    )
    rows: dict[tuple[str, str], list[Any]] = {}
    for product, model, policies, reserve, stand_in in totals:
        other = model * (model not in models)
        row = rows.setdefault(
            (product, other), [product, policies, *[None] * (len(models) + 2), other]
        )
        if other:
            row[-2] = reserve
        else:
            row[2 + models.index(model)], row[-3] = reserve, row[-3] or stand_in
    heads = [("Product", None), ("Policies", ","), *((name, MONEY) for name in models)]
    heads += [("Stand-in", None), ("Reserve", MONEY), ("Under", None)]
    note = "A model that cannot value a policy counts it at the stand-in's reserve."
    has_stand_in = any(row[-3] for row in rows.values())
    return Exhibit.of("The liability by product", heads, rows.values(), note * has_stand_in)


def _movement(store: Store, models: list[str], money: Money) -> Movement:
    movement = Movement.of(store, models, money)
    return replace(movement, causes=_of_the_book(store, movement.causes))


def _scenarios(store: Store, settings: Settings) -> Exhibit:
    table = "liability_scenarios" if store.count("liability_products") else "scenarios"
    moves = store.query(
        f"""SELECT scenario, model, sum(change) FROM {table} {_IN_ORDER}
            WHERE scenario <> 'base' AND applies AND change IS NOT NULL
            GROUP BY scenario, model, place ORDER BY place, scenario"""
    )
    note = "The change in the liability, with premiums as they are. " + " ".join(
        f"{name}: {scenario_in_words(scenario)}."
        for name, scenario in sorted(settings.all_scenarios.items())
        if name in moves["scenario"]
    )
    return Exhibit.crossed("Scenarios", "Scenario", moves.rows(), MOVE, note)


def _risk(store: Store) -> Exhibit:
    rows = store.rows(
        f"SELECT model, std_dev FROM {_headed(store, 'portfolio_risk')} "
        "WHERE std_dev IS NOT NULL ORDER BY place"
    )
    heads = [("Model", None), ("Standard deviation", MONEY)]
    return Exhibit.of("Chance in the lifetimes", heads, rows)


def _headline(book: pl.DataFrame, effects: list[dict[str, Any]], money: Money) -> list[str]:
    if book.is_empty():
        return []
    model, policies, _, reserve, *_ = book.row(0)
    whose = "1 policy" if policies == 1 else f"{policies:,} policies"
    under = f' under the model "{model}"' if book.height > 1 else ""
    lines = [f"The liability for {whose} is {money(reserve)}{under}."]
    for effect in effects:
        share = "" if effect["share"] is None else f" ({abs(effect['share']):.2%})"
        lines.append(
            f'Under "{effect["model"]}" it is {money(abs(effect["total_effect"]))}{share} '
            f"{'higher' if effect['total_effect'] > 0 else 'lower'} than for independent lives: "
            f"{number(effect['level_effect'], MOVE)} from the level of mortality, and "
            f"{number(effect['dependence_effect'], MOVE)} from dependence."
        )
    return lines


def _copula_fit(store: Store) -> list[str]:
    lines = []
    for row in store.read("copula_fits").filter("selected").iter_rows(named=True):
        basis = f"{row['method']} fit to {row['couples']:,} couples"
        if row["theta"] is None:
            lines.append(f"Copula: independence, as no family did better ({basis}).")
            continue
        error = f" (s.e. {row['std_error']:.4f})" if row["std_error"] else ""
        lines.append(
            f"Copula: {row['family']}, {row['orientation']} orientation, theta "
            f"{row['theta']:.4f}{error}, tau {row['tau']:.4f}; {basis}."
        )
    return lines


@dataclass(frozen=True)
class Highlights:
    """An exhibit is false, and a list empty, where the run has nothing of the kind."""

    reserves: dict[str, float]  # the whole book's, by model
    headline: list[str]
    liability: Exhibit
    effects: Exhibit
    basis: list[str]
    groups: Exhibit
    products: Exhibit
    movement: Movement
    scenarios: Exhibit
    risk: Exhibit
    fits: list[str]
    verdict: list[str]
    warnings: list[str]
    report: Report

    def title(self, record: RunRecord) -> str:
        name, day = self.report.name, record.valuation_date
        return f"{name}: valuation at {day}" if name else f"Valuation at {day}"

    @classmethod
    def of(cls, store: Store, settings: Settings) -> "Highlights":
        book, effects = _whole_book(store), _effects(store)
        models, money = book["model"].to_list(), partial(in_currency, settings.report.currency)
        alphas = store.read("markov_fits").select("parameter", "estimate").rows()
        listed = ", ".join(f"{name} {value:.4f}" for name, value in alphas)
        return cls(
            dict(book.select("model", "reserve").rows()),
            _headline(book, effects, money),
            _liability(store, book, settings),
            _effects_table(effects),
            basis_in_words(store, settings),
            _groups(store, models),
            _of_the_book(store, _products(store, models)),
            _movement(store, models, money),
            _of_the_book(store, _scenarios(store, settings)),
            _of_the_book(store, _risk(store)),
            _copula_fit(store) + [f"Markov: {listed}."] * bool(alphas),
            verdicts.of_ranking(store.read("model_ranking"), store.read("age_gap_test")),
            store.read("checks").filter(~pl.col("passed"), ~pl.col("blocking"))["detail"].to_list(),
            settings.report,
        )
