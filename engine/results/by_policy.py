"""Results with a row for each policy and model: premiums, reserves, their years and their risk."""

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.by_year.individual import individual_years
from jointlife.engine.results import closing
from jointlife.engine.valuation.revaluation import valuations
from jointlife.engine.valuation.risk import loss_moments
from jointlife.engine.valuation.values import Reserves, Valuation

_BLANK = pl.lit(None, pl.Float64)


def model_no(basis: ValuationBasis, valuation: Valuation, name: str) -> pl.Expr:
    number = list(basis.models).index((name, valuation.book.lives))
    return pl.lit(number, pl.Int16).alias("model_no")


def policy_values(valuation: Valuation, reserves: dict[str, Reserves]) -> dict[str, pl.DataFrame]:
    """By model: premiums and reserves by policy; gross ones only where there are expenses."""
    book, frames = valuation.book, {}
    for name, single in valuation.single_premiums(reserves).items():
        premiums, first = valuation.premiums[name], slice(len(single))
        columns = {"single_premium": single, "annual_premium": premiums.net[first]}
        if book.has_expenses:
            columns |= {
                "gross_premium": premiums.gross[first],
                "premium_annuity": premiums.annuity[first],
                "acquisition": book.by_policy(book.acquisition),
                "collection": book.expense("collection")[first],
            }
        if reserve := reserves.get(name):
            columns["reserve"] = book.by_policy(reserve.net)
            if book.has_expenses:
                columns["gross_reserve"] = book.by_policy(reserve.gross)
                columns["zillmer_reserve"] = book.by_policy(reserve.zillmer)
        overflows = ~np.isfinite(sum(columns.values()))[book.owner]
        book.refuse(overflows, "its values overflow; check its indexation and the interest")
        frames[name] = pl.DataFrame(columns)
    return frames


def in_full(values: pl.DataFrame) -> pl.DataFrame:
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


def table(
    basis: ValuationBasis, with_std_dev: bool, policies: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Premiums and reserves by policy and model, and what closing the life table costs them."""
    frames, costs = [], []
    for valuation in valuations(basis, policies):
        reserves = valuation.reserves()
        costs.append(closing.cost(basis, valuation, reserves))
        for name, values in policy_values(valuation, reserves).items():
            number = model_no(basis, valuation, name)
            keys = valuation.book.policies.select(
                "policy_no", number, "policy_id", model=pl.lit(name)
            )
            frames.append(keys.hstack(in_full(values)))
            if with_std_dev:
                moments = loss_moments(valuation, name)
                std_dev = _BLANK if moments is None else np.sqrt(moments[1])
                frames[-1] = frames[-1].with_columns(std_dev=std_dev)
    values = pl.concat(frames).sort("policy_no", "model_no") if len(frames) > 1 else frames[0]
    return values.drop("policy_no", "model_no"), pl.concat(costs)


def reserves_by_year(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """The rows of `reserve_years`, for policies that cannot use commutation columns."""
    frames = [
        individual_years(valuation, valuation.models[name]).with_columns(
            model_no(basis, valuation, name)
        )
        for valuation in valuations(basis, policies)
        for name in valuation.reserving
    ]
    return pl.concat(frames, how="diagonal") if frames else pl.DataFrame()


def variances(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """The mean and standard deviation of each policy's loss, where its model has them.

    A member's tranches rise and fall together, so the first also holds the variance of them all.
    """
    frames = []
    for valuation in valuations(basis, policies):
        rows = valuation.book.policies
        for name in valuation.models:
            if moments := loss_moments(valuation, name):
                frame = rows.select("policy_no", model_no(basis, valuation, name))
                frames.append(frame.with_columns(mean=moments[0], std_dev=np.sqrt(moments[1])))
                if valuation.book.has_tranches and (whole := loss_moments(valuation, name, True)):
                    frames[-1] = frames[-1].with_columns(member_variance=whole[1])
    return pl.concat(frames, how="diagonal") if frames else pl.DataFrame()
