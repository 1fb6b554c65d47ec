"""The work on one batch of policies. Each function is pure, so a worker can repeat it safely."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.by_year import thiele
from jointlife.engine.by_year.commutation import SharedYears, uses_commutation
from jointlife.engine.by_year.individual import own_years
from jointlife.engine.contracts.products import expenses_of
from jointlife.engine.core.errors import ModelError
from jointlife.engine.models.base import Model
from jointlife.engine.models.lives import Lives
from jointlife.engine.policies.book import Book
from jointlife.engine.results import closing
from jointlife.engine.results.effects import Effects
from jointlife.engine.results.liability import Lines
from jointlife.engine.results.sums import summed
from jointlife.engine.settings.basis import Scenario
from jointlife.engine.valuation.risk import loss_moments
from jointlife.engine.valuation.values import Premiums, Reserves, Valuation

_THIELE_SAMPLE = 20
_BLANK = pl.lit(None, pl.Float64)


def valuations(basis: ValuationBasis, policies: pl.DataFrame) -> Iterator[Valuation]:
    """The batch in books whose policies all go under the same models.

    Couple or family models share their projections, and any other model has its own.
    """
    books: dict[tuple[int, tuple[str, ...]], dict[int, list[str]]] = {}
    for product, lives in policies.select("product", "lives").unique().sort(pl.all()).iter_rows():
        serving = basis.serving(product, lives)
        key = (next(iter(serving.values())).lives, tuple(serving))
        books.setdefault(key, {}).setdefault(lives, []).append(product)
    for (lives, names), by_lives in books.items():
        own = pl.any_horizontal(
            (pl.col("lives") == n) & pl.col("product").is_in(p) for n, p in by_lives.items()
        )
        frame = policies.filter(own) if len(books) > 1 else policies
        book = Book.of(frame, basis.products, lives, tuple(basis.settings.mortality))
        together: dict[str | None, dict[str, Model]] = {}
        for name in names:
            model = basis.models[name, lives]
            together.setdefault(None if isinstance(model, Lives) else name, {})[name] = model
        yield from (Valuation(book, models, basis.interest) for models in together.values())


def _model_no(basis: ValuationBasis, valuation: Valuation, name: str) -> pl.Expr:
    return pl.lit(list(basis.models).index((name, valuation.book.lives)), pl.Int16).alias(
        "model_no"
    )


def _by_product(book: Book, name: str, values: pl.DataFrame) -> pl.DataFrame:
    sums = summed([values.with_columns(book.policies["product"], policies=1)], "product")
    return sums.with_columns(pl.col("product").cast(pl.String), model=pl.lit(name))


def _in_full(values: pl.DataFrame) -> pl.DataFrame:
    """Without expenses the gross figures are the net ones, and a bound has no reserves."""

    def first_of(*names: str) -> pl.Expr:
        return next((pl.col(name) for name in names if name in values), _BLANK).alias(names[0])

    return values.select(
        "single_premium",
        "annual_premium",
        first_of("gross_premium", "annual_premium"),
        first_of("reserve"),
        first_of("gross_reserve", "reserve"),
        first_of("zillmer_reserve", "reserve"),
    )


def policy_values(valuation: Valuation, reserves: dict[str, Reserves]) -> dict[str, pl.DataFrame]:
    """By model: premiums and reserves by policy; gross ones only where there are expenses."""
    book, frames = valuation.book, {}
    costly = any(expenses_of(book.products[name]).model_fields_set for name in book.names)
    for name, single in valuation.single_premiums(reserves).items():
        premiums, first = valuation.premiums[name], slice(len(single))
        columns = {"single_premium": single, "annual_premium": premiums.net[first]}
        if costly:
            columns |= {
                "gross_premium": premiums.gross[first],
                "premium_annuity": premiums.annuity[first],
                "acquisition": book.by_policy(book.acquisition),
                "collection": book.expense("collection")[first],
            }
        if own := reserves.get(name):
            columns["reserve"] = book.by_policy(own.net)
            if costly:
                columns["gross_reserve"] = book.by_policy(own.gross)
                columns["zillmer_reserve"] = book.by_policy(own.zillmer)
        overflows = ~np.isfinite(sum(columns.values()))[book.owner]
        book.refuse(overflows, "its values overflow; check its indexation and the interest")
        frames[name] = pl.DataFrame(columns)
    return frames


@dataclass
class Valued:
    """A batch's rows for each table. Its `_no` columns count from zero, up to `used`."""

    tables: dict[str, list[pl.DataFrame]] = field(default_factory=dict)
    used: dict[str, int] = field(default_factory=dict)

    def add(self, table: str, frame: pl.DataFrame) -> None:
        self.tables.setdefault(table, []).append(renumbered(frame, self.used))

    def joined(self) -> "Valued":
        """With each table in one piece, which DuckDB writes almost twice as fast."""
        whole = {
            t: [pl.concat(parts, how="diagonal_relaxed").rechunk()]
            for t, parts in self.tables.items()
        }
        return Valued(whole, self.used)

    def use(self, **counts: int) -> None:
        for column, count in counts.items():
            self.used[column] = self.used.get(column, 0) + count


def renumbered(frame: pl.DataFrame, offsets: dict[str, int]) -> pl.DataFrame:
    return frame.with_columns(pl.col(c) + by for c, by in offsets.items() if c in frame.columns)


def _by_thiele(valuation: Valuation) -> Iterator[pl.DataFrame]:
    """A few multi-state policies' reserves solved backwards, to check the projected ones."""
    if not isinstance(valuation.model, Lives):
        book = valuation.book
        sample = book[np.arange(0, len(book), 1 + len(book) // _THIELE_SAMPLE)]
        if thiele.applies(few := Valuation(sample, valuation.models, valuation.interest)):
            (name,) = valuation.models
            yield thiele.reserves_by_state(few).with_columns(model=pl.lit(name))


def _add_shared_years(result: Valued, years: SharedYears, name: str) -> None:
    if years.kept.any():
        if name in years.valuation.reserving:
            states, units = years.tables(years.valuation.models[name])
            result.add("reserve_states", states)
            result.add("unit_values", units)
            result.use(start_no=int(states["start_no"].to_numpy().max()) + 1)
        result.use(lives_no=len(years.valuation.issue[0]))


def value(basis: ValuationBasis, by_year: bool, policies: pl.DataFrame) -> Valued:
    """Premiums, reserves, cash flows and the liability under every model. With `by_year`, also the
    reserves for every year of those policies that can share them."""
    result = Valued()
    for valuation in valuations(basis, policies):
        book, lines = valuation.book, Lines(basis, valuation)
        reserves = valuation.reserves(lines.cash, own_margins=True)
        effects = Effects(basis, valuation, reserves, lines.line)
        wanted = book.frame.with_columns(
            shares=uses_commutation(book.frame.columns, basis) & by_year
        )
        years = SharedYears(valuation, wanted["shares"].to_numpy() & bool(reserves))
        keys = book.frame.select(
            "policy_no", last_duration=valuation.last_duration.astype(np.int16)
        )
        if years.kept.any():
            keys = keys.with_columns(
                lives_no=pl.when(pl.Series(years.kept)).then(valuation.issue[1])
            )
        for name, values in policy_values(valuation, reserves).items():
            number = _model_no(basis, valuation, name)
            result.add("policy_values", values.with_columns(number, *keys.head(values.height)))
            result.add("totals", _by_product(book, name, _in_full(values)))
            for table, frame in lines.tables(name, effects) if name in reserves else ():
                result.add(table, frame)
            _add_shared_years(result, years, name)
        if years.kept.any():
            result.add("policy_payments", years.payments(keys["policy_no"].to_numpy()))
            result.add("streams", streams := years.streams())
            result.use(stream_no=streams.height)
        for solved in _by_thiele(valuation) if by_year else ():
            result.add("thiele_reserves", solved)
        result.add("closing", closing.cost(basis, valuation, reserves))
    return result.joined()


def reserves_by_year(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """The rows of `reserve_years`, for policies that share them with no other."""
    frames = [
        own_years(valuation, valuation.models[name]).with_columns(_model_no(basis, valuation, name))
        for valuation in valuations(basis, policies)
        for name in valuation.reserving
    ]
    return pl.concat(frames, how="diagonal") if frames else pl.DataFrame()


def table(
    basis: ValuationBasis, with_std_dev: bool, policies: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Premiums and reserves by policy and model, and what closing the life table costs them."""
    frames, costs = [], []
    for valuation in valuations(basis, policies):
        reserves = valuation.reserves()
        costs.append(closing.cost(basis, valuation, reserves))
        for name, values in policy_values(valuation, reserves).items():
            number = _model_no(basis, valuation, name)
            keys = valuation.book.policies.select(
                "policy_no", number, "policy_id", model=pl.lit(name)
            )
            frames.append(keys.hstack(_in_full(values)))
            if with_std_dev:
                moments = loss_moments(valuation, name)
                std_dev = _BLANK if moments is None else np.sqrt(moments[1])
                frames[-1] = frames[-1].with_columns(std_dev=std_dev)
    values = pl.concat(frames).sort("policy_no", "model_no") if len(frames) > 1 else frames[0]
    return values.drop("policy_no", "model_no"), pl.concat(costs)


def variances(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """The mean and standard deviation of each policy's loss, where its model has them.

    A member's tranches rise and fall together, so the first also holds the variance of them all.
    """
    frames = []
    for valuation in valuations(basis, policies):
        rows, members = valuation.book.policies, None
        if "member_id" in rows and rows["member_id"].drop_nulls().is_duplicated().any():
            own = pl.len() + 1 + pl.int_range(pl.len())
            members = (
                rows.select(pl.col("member_id").rank("dense").cast(pl.Int64).fill_null(own))
                .to_series()
                .to_numpy()
            )
        for name in valuation.models:
            if moments := loss_moments(valuation, name):
                frame = rows.select("policy_no", _model_no(basis, valuation, name))
                frames.append(frame.with_columns(mean=moments[0], std_dev=np.sqrt(moments[1])))
                if members is not None and (whole := loss_moments(valuation, name, members)):
                    frames[-1] = frames[-1].with_columns(member_variance=whole[1])
    return pl.concat(frames, how="diagonal") if frames else pl.DataFrame()


def _stressed(valuation: Valuation, priced: dict[str, Premiums]) -> dict[str, pl.DataFrame]:
    columns = ("single_premium", "annual_premium", "reserve", "gross_reserve")
    return {
        name: _by_product(valuation.book, name, _in_full(values).select(columns))
        for name, values in policy_values(valuation, valuation.reserves(priced=priced)).items()
    }


def scenarios(
    basis: ValuationBasis, named: dict[str, Scenario], policies: pl.DataFrame
) -> pl.DataFrame:
    """Totals by scenario, model and product. Customers go on paying the base premium."""
    bases, frames = {name: basis.under(scenario) for name, scenario in named.items()}, []
    for base in valuations(basis, policies):
        unstressed = _stressed(base, base.premiums)
        frames += [
            f.with_columns(scenario=pl.lit("base"), applies=True) for f in unstressed.values()
        ]
        for label, stressed in bases.items():
            try:
                names = [name for name in base.models if basis.is_stressed(name, stressed.scenario)]
                models = {name: stressed.models[name, base.book.lives] for name in names}
                moved = (
                    _stressed(Valuation(base.book, models, stressed.interest), base.premiums)
                    if models
                    else {}
                )
            except ModelError as error:
                raise ModelError(f"in the scenario {label}: {error}") from None
            frames += [
                frame.with_columns(scenario=pl.lit(label), applies=name in moved)
                for name, frame in (unstressed | moved).items()
            ]
    return pl.concat(frames)
