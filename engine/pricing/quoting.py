"""Quotes for one life or two, on terms that the caller chooses."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated, Literal, Self

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.products import Product, expenses_of
from jointlife.engine.contracts.terms import (
    HIGHEST_FACTOR,
    LINKED,
    ExactAge,
    Frequency,
    RateOrRule,
    Share,
    SpouseFrom,
)
from jointlife.engine.core.dates import as_age, years_between
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.limits import LONGEST_TERM
from jointlife.engine.core.schedule import INSTANT, Timing
from jointlife.engine.core.setting import Assumption
from jointlife.engine.models.base import COUPLE_STATES
from jointlife.engine.policies.partners import partners_sex
from jointlife.engine.pricing import comparison, premiums
from pydantic import Field, model_validator

Ages = Sequence[float | date]
Money = Annotated[float, Field(gt=0, le=1e15)]
_FOR_ONE_LIFE = ("life_annuity", "term_insurance", "whole_life", "endowment", "pure_endowment")
_MONEY = ("single_premium", "annual_premium", "ci_low", "ci_high", "lower_bound", "upper_bound")


class Terms(Assumption):
    """What is quoted. A term that is not given is the product's."""

    product: tuple[str, ...] = ()
    amount: Money = 1000.0
    price: Money | None = None  # a single premium, for which the income or the sum is found
    term: int | None = Field(None, ge=1, le=LONGEST_TERM)
    deferral: int | None = Field(None, ge=0, le=LONGEST_TERM)
    sex_x: Literal["M", "F"] = "M"
    sex_y: Literal["M", "F"] = "F"
    frequency: Frequency | None = None
    timing: Timing | None = None
    guarantee: int | None = Field(None, ge=0, le=50)
    indexation: RateOrRule | None = None
    spouse_share: Share | None = None
    retirement_age: ExactAge | None = None
    revaluation: RateOrRule | None = None
    commutation: Share | None = None
    commutation_factor: float | None = Field(None, gt=0, le=HIGHEST_FACTOR)
    spouse_from: SpouseFrom | None = None

    @property
    def columns(self) -> dict[str, pl.Expr]:
        """Those that it gives each contract."""
        others = {"product", "amount", "price", "term", "sex_x", "sex_y"}
        return {
            name + "_rule" * (name in LINKED and isinstance(value, str)): pl.lit(value)
            for name, value in self.model_dump(exclude=others, exclude_none=True).items()
        }

    def on(self, basis: ValuationBasis) -> Self:
        """With y's sex as the basis gives it, unless it is stated."""
        for rule in (self.indexation, self.revaluation):
            if isinstance(rule, str) and rule not in basis.settings.increases:
                raise ModelError(f"there is no [increases.{rule}]; declare it, or give a rate")
        sex_y = pl.select(partners_sex(pl.lit(self.sex_x), basis.settings.basis.partner_sex)).item()
        return (
            self if "sex_y" in self.model_fields_set else self.model_copy(update={"sex_y": sex_y})
        )

    @model_validator(mode="after")
    def _within_term(self) -> Self:
        if self.term and (self.deferral or 0) + max(self.guarantee or 0, 1) > self.term:
            raise ValueError("the deferral and the guarantee must end within the term")
        if self.deferral is not None and self.retirement_age:
            raise ValueError("give a deferral or a retirement age, not both")
        if any(
            isinstance(rate, float) and abs(rate) > 0.5
            for rate in (self.indexation, self.revaluation)
        ):
            raise ValueError("a yearly increase is from -0.5 to 0.5; write 3% as 0.03 or 3%")
        return self


def _unsuited(product: Product, terms: Terms, lives: int) -> str | None:
    if (
        product.columns - {"spouse_share"}
        or not product.states <= set(COUPLE_STATES)
        or product.spells
    ):
        return "cannot be quoted, as it needs a portfolio's columns or other states"
    if terms.spouse_share is not None and not product.share_columns:
        return "has no spouse's share; quote the product pension"
    if terms.spouse_share is None and "spouse_share" in product.terms_left_open and lives == 2:
        return "needs the spouse's share"
    starts_later = terms.deferral or terms.retirement_age or product.retirement_age
    for name in ("revaluation", "commutation", "commutation_factor", "spouse_from"):
        if getattr(terms, name) and not (starts_later and "both" in product.annuity):
            return (
                f"has no use for {name}, which needs an annuity with a deferral or a retirement age"
            )
    commutes = product.commutation if terms.commutation is None else terms.commutation
    if commutes and starts_later and not (terms.commutation_factor or product.commutation_factor):
        return "has commutation and no commutation_factor; give the cash for each 1 a year"
    if terms.guarantee and (
        "both" not in product.annuity or any(product.lapse_rate) or product.surrender
    ):
        return "cannot be guaranteed, which needs an annuity while both live and no lapses"
    if terms.term and product.cover == "life":
        return "is for life; leave out the term"
    return None


def _products(basis: ValuationBasis, terms: Terms, lives: int) -> dict[str, Product]:
    for name in terms.product:
        if name not in basis.products:
            usable = (n for n, p in basis.products.items() if not _unsuited(p, Terms(), 1))
            raise ModelError(f"'{name}' cannot be quoted; use one of {', '.join(usable)}")
        if why := _unsuited(basis.products[name], terms, lives):
            raise ModelError(f"'{name}' {why}")
    if terms.spouse_share is not None:
        usual = list(basis.products)
    elif lives == 1:
        usual = [n for n in basis.products if n in _FOR_ONE_LIFE or n in basis.settings.products]
    else:
        usual = list(filter(basis.settings.is_listed, basis.products))
    chosen = {name: basis.products[name] for name in terms.product or usual}
    return {name: p for name, p in chosen.items() if not _unsuited(p, terms, lives)}


def _ages(basis: ValuationBasis, life: str, sex: str, given: Ages) -> pl.DataFrame:
    """Ages from birth dates are taken as a policy's are, by the basis."""
    exact, rows = basis.settings.basis.age == "exact", []
    number = SEXES.index(sex)
    first, last = basis.mortality.first_issue_age(number), basis.mortality.age_range(number)[1]
    if life == "x" and (working := basis.mortality.before_retirement):
        first = min(first, working.age_range(number)[0])
    for value in given:
        if isinstance(value, date):
            lived = years_between(pl.lit(value), pl.lit(basis.today))
            age = pl.select(as_age(lived, basis.settings.basis.age)).item()
        elif (age := value) % 1 and not exact:
            raise ModelError(
                f'age_{life} {age:g} is not whole; round it, or set basis.age = "exact"'
            )
        if not first <= age < last + 1:
            raise ModelError(
                f"age_{life} {age:g} is beyond the table, which covers {first} to {last}"
            )
        born = int(np.floor(basis.today.year + (basis.today.timetuple().tm_yday - 1) / 366 - age))
        rows.append((float(age), value.year if exact and isinstance(value, date) else born))
    return pl.DataFrame(rows, [f"age_{life}", f"birth_year_{life}"], orient="row").unique(
        f"age_{life}", maintain_order=True
    )


def _gross(
    basis: ValuationBasis, name: str, products: dict[str, Product], rows: pl.DataFrame, terms: Terms
) -> pl.DataFrame:
    """Gross premiums and what the price buys. Both are linear in the amount, beside fixed costs."""
    sexes, model = (terms.sex_x, terms.sex_y), basis.models[name, 2]
    one, two = (
        premiums.as_new_policies(basis, {"": model}, products, rows, sexes, amount)
        for amount in (1.0, 2.0)
    )
    values = [sold.values([""], today=False)[""] for sold in (one, two)]
    costs = [
        (value.benefits + value.maintenance + sold.book.acquisition)
        / (1 - sold.book.expense("collection"))
        for sold, value in zip((one, two), values, strict=True)
    ]
    per_unit, fixed = costs[1] - costs[0], 2 * costs[0] - costs[1]
    single = fixed + per_unit * terms.amount
    with np.errstate(divide="ignore", invalid="ignore"):
        buys = ((terms.price or 0) - fixed) / per_unit
        rows = rows.with_columns(
            gross_single_premium=single, gross_annual_premium=single / values[0].annuity, buys=buys
        )
    return rows.with_columns(
        buys=pl.when(pl.col("buys").is_finite() & (pl.col("buys") > 0)).then("buys")
    )


def _with_premium_term(
    basis: ValuationBasis, products: dict[str, Product], contracts: pl.DataFrame
) -> pl.DataFrame:
    """An annuity is paid for in the whole years before it begins."""
    start = pl.lit(premiums.start_of(premiums.with_terms(basis, products, contracts)))
    is_annuity = pl.col("product").is_in([n for n, p in products.items() if "both" in p.annuity])
    return contracts.with_columns(
        premium_term=pl.when(is_annuity & (start > 0)).then((start + INSTANT).floor().clip(1)),
        is_immediate=is_annuity & (start == 0),
    )


def quote(basis: ValuationBasis, ages_x: Ages, ages_y: Ages, terms: Terms) -> pl.DataFrame:
    """A row for each product, pair of ages and couple model. With no `ages_y`, for one life."""
    lives, sexes = 1 + bool(ages_y), (terms.sex_x, terms.sex_y)
    if lives == 1 and terms.spouse_share:
        raise ModelError("a spouse's share needs the spouse's age or birth date")
    products, names = _products(basis, terms, lives), list(basis.couple_models)
    if lives == 1:  # one life has the same value under them all
        names = [name for name in names if basis.models[name, 2].tracks_lives][:1]
    if not (names and products):
        name = next(iter(basis.settings.products), "life_annuity")
        if names and (why := _unsuited(basis.products[name], terms, lives)):
            raise ModelError(f"no product suits that quote: '{name}' {why}")
        raise ModelError(
            "no model and product of this project suit that quote; add one to [models]"
        )
    ages = _ages(basis, "x", terms.sex_x, ages_x)
    ages = ages.join(_ages(basis, "y", terms.sex_y, ages_y), how="cross") if ages_y else ages
    contracts = comparison.with_usual_term(basis, premiums.grid(list(products), ages, [terms.term]))
    contracts = _with_premium_term(basis, products, contracts.with_columns(**terms.columns))
    table = comparison.compare(basis, names, products, contracts, sexes)
    if table.is_empty():
        raise ModelError(
            "no model of this project can value that; check the ages against its tables"
        )
    parts = table.partition_by("model", as_dict=True, maintain_order=True).items()
    table = pl.concat(_gross(basis, str(name), products, rows, terms) for (name,), rows in parts)
    yearly = pl.col("annual_premium", "gross_annual_premium")
    table = table.with_columns(pl.col(_MONEY) * terms.amount).with_columns(
        pl.when(~pl.col("is_immediate")).then(yearly).name.keep()
    )
    costly = any(expenses_of(p).model_fields_set for p in products.values())
    return table.sort("product", maintain_order=True).select(
        pl.col("product").cast(pl.String),
        "term",
        "model",
        *_MONEY[:2],
        "relative",
        *_MONEY[2:],
        *["gross_single_premium", "gross_annual_premium"] * costly,
        *["buys"] * bool(terms.price),
        *(name for name in ("age_x", "age_y") if name in table),
    )
