"""Valuing policies, totalling them, explaining one, and quoting.

Each function takes a life table, an interest rate or a yield curve, and models. Its other
keywords are the keys of [basis], and `products`, `expenses`, `mortality`, `inflation`, `increases`
and `tranches`, like those tables.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from functools import partial
from typing import Any, TypeVar

import polars as pl

from jointlife.api.arguments import (
    Data,
    Dependence,
    LifeTable,
    as_input,
    as_models,
    reader_and_basis,
    warn,
)
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.errors import ModelError
from jointlife.engine.policies.book import in_whole_members
from jointlife.engine.pricing import quoting
from jointlife.engine.results import by_policy, closing, portfolio
from jointlife.engine.results import explain as working
from jointlife.engine.results.sums import Sums
from jointlife.warehouse.config.parsing import checked
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.reader import Reader
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.steps.valuing import batch_size_for, group_names

Rate = float | Data
Models = Mapping[str, Dependence] | None
Result = TypeVar("Result")
_TABLES = ("products", "expenses", "mortality", "inflation", "increases", "tranches", "results")
_THREADS, _SMALLEST_BATCH, _LARGEST_BATCH = 2, 5_000, 500_000


def _basis(
    life_table: LifeTable, interest: Rate, models: Models, options: dict[str, Any]
) -> tuple[Reader, ValuationBasis]:
    tables = {name: options.pop(name, None) or {} for name in _TABLES}
    basis = {"interest": interest} | options
    return reader_and_basis(life_table, basis=basis, models=as_models(models), **tables)


def _validated(reader: Reader, basis: ValuationBasis, policies: Data) -> pl.DataFrame:
    findings, parts = Findings(), list[pl.DataFrame]()
    reader.portfolio(
        reader.basis(dict(basis.tables)),
        findings,
        parts.clear,
        lambda sound, _: parts.append(sound.drop("file")),
        as_input("policies", policies),
    )
    warn(findings, stacklevel=5)
    return pl.concat(parts, how="diagonal").with_row_index("policy_no")


def _in_force(reader: Reader, basis: ValuationBasis, policies: Data) -> pl.DataFrame:
    book = _validated(reader, basis, policies)
    in_force = book.filter(pl.col("status") == "in_force")
    if left := book.height - in_force.height:
        ended = "have ended" if "exit_reason" in book else "have expired"
        message = f"{left} policies {ended} or are not yet issued, and are left out"
        warnings.warn(message, stacklevel=3)
    if in_force.is_empty():
        raise ModelError("no policy is in force at the valuation date")
    return in_force


def _in_batches(
    work: Callable[[pl.DataFrame], Result],
    book: pl.DataFrame,
    most: int = _LARGEST_BATCH,
    by_member: bool = False,
) -> list[Result]:
    size = min(most, max(_SMALLEST_BATCH, -(-book.height // _THREADS)))
    batches = in_whole_members(book, size) if by_member else book.iter_slices(size)
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(work, batches))


def _warn_of_closing(basis: ValuationBasis, costs: pl.DataFrame) -> None:
    harmless, effect = closing.verdict(basis, costs)
    if not harmless:
        warnings.warn(effect, stacklevel=3)


def value(
    policies: Data,
    life_table: LifeTable,
    interest: Rate,
    models: Models = None,
    *,
    products: Mapping[str, Mapping[str, Any]] | None = None,
    expenses: Mapping[str, float] | None = None,
    mortality: Mapping[str, Mapping[str, Any]] | None = None,
    standard_deviation: bool = False,
    **options: Any,
) -> pl.DataFrame:
    """Premiums and today's reserves, a row for each policy in force and each model.

    `interest` is a rate or a yield curve; other keywords are keys of [basis].
    """
    options |= {"products": products, "expenses": expenses, "mortality": mortality}
    reader, basis = _basis(life_table, interest, models, options)
    work = partial(by_policy.table, basis, standard_deviation)
    book, by_member = _in_force(reader, basis, policies), basis.settings.charges_members
    parts, costs = zip(*_in_batches(work, book, by_member=by_member), strict=True)
    _warn_of_closing(basis, pl.concat(costs))
    values = pl.concat(parts, rechunk=True)
    if by_member:
        return book.select("policy_id").join(values, on="policy_id", maintain_order="left_right")
    return values


def _summed(basis: ValuationBasis, book: pl.DataFrame, table: str) -> pl.DataFrame:
    if "member_id" in book:
        place = pl.int_range(1, pl.len() + 1).over("member_id")
        book = book.with_columns(tranche=pl.when(pl.col("member_id").is_not_null()).then(place))
    sums = Sums(basis)
    most = batch_size_for(book.select(sums.groups).n_unique() if sums.groups else 1)
    work, by_member = partial(portfolio.value, basis, False), basis.settings.charges_members
    for batch in _in_batches(work, book, most or _LARGEST_BATCH, by_member):
        sums.take(batch.tables)
    _warn_of_closing(basis, sums.closing_costs)
    return sums.total(table).rename(group_names(sums.groups), strict=False)


def liability(
    policies: Data,
    life_table: LifeTable,
    interest: Rate,
    models: Models = None,
    *,
    group_by: Sequence[str] = (),
    **options: Any,
) -> pl.DataFrame:
    """The rows of `liability`: the whole book's reserve, duration and PV01 by model and group."""
    reader, basis = _basis(
        life_table, interest, models, options | {"results": {"group_by": group_by}}
    )
    return _summed(basis, _in_force(reader, basis, policies), "liability")


def cashflows(
    policies: Data,
    life_table: LifeTable,
    interest: Rate,
    models: Models = None,
    *,
    group_by: Sequence[str] = (),
    cashflow_step: str = "year",
    deflator: str | None = None,
    **options: Any,
) -> pl.DataFrame:
    """The rows of `liability_cashflows`: expected payments by model, group and year or month."""
    results = {"group_by": group_by, "cashflow_step": cashflow_step, "deflator": deflator}
    reader, basis = _basis(life_table, interest, models, options | {"results": results})
    return _summed(basis, _in_force(reader, basis, policies), "liability_cashflows")


def explain(
    policies: Data,
    life_table: LifeTable,
    interest: Rate,
    models: Models = None,
    *,
    policy_id: str | None = None,
    **options: Any,
) -> pl.DataFrame:
    """One policy's working, a row for each model and payment date. Name it if there are several."""
    reader, basis = _basis(life_table, interest, models, options)
    book = _in_force(reader, basis, policies)
    chosen = book if policy_id is None else book.filter(pl.col("policy_id") == str(policy_id))
    if chosen.height != 1:
        tranches = book["policy_id"].filter(book["policy_id"].str.starts_with(f"{policy_id}/"))
        example = (tranches if len(tranches) else book["policy_id"])[0]
        raise InputError(f"policy_id must name one policy in force, such as {example!r}")
    return working.explain(basis, chosen)


def quote(
    age_x: float | date | quoting.Ages,
    age_y: float | date | quoting.Ages | None,
    life_table: LifeTable,
    interest: Rate,
    models: Models = None,
    **options: Any,
) -> pl.DataFrame:
    """The rows of `jointlife quote`, whose options are keywords too. Each life is an age, a birth
    date or a list of them, and `age_y` is None for one life."""
    given = {name: options.pop(name) for name in quoting.Terms.model_fields if name in options}
    if isinstance(given.get("product"), str):
        given["product"] = [given["product"]]
    basis = _basis(life_table, interest, models, options)[1]
    x, y = (
        [] if a is None else [a] if isinstance(a, int | float | date) else list(a)
        for a in (age_x, age_y)
    )
    return quoting.quote(basis, x, y, checked(quoting.Terms, given, "arguments").on(basis))
