"""The settings that decide a premium or a reserve."""

from typing import Annotated, Literal

from jointlife.engine.contracts.products import BUILT_IN, FAMILIAR, Expenses, Product, expenses_of
from jointlife.engine.core.limits import LONGEST_TERM
from jointlife.engine.core.names import key
from jointlife.engine.core.setting import Assumption
from jointlife.engine.settings.basis import Basis, Segment
from jointlife.engine.settings.inflation import Increase, Inflation
from jointlife.engine.settings.models import (
    Age,
    IndependentModel,
    ModelSettings,
    SurvivorTableModel,
)
from jointlife.engine.settings.tranches import Tranche
from pydantic import Field, field_validator

Term = Annotated[int, Field(ge=1, le=LONGEST_TERM)]


class Rates(Assumption):
    ages: tuple[Age, Age] = (18, 120)
    terms: tuple[Term, ...] = (5, 10, 15, 20, 25, 30)
    products: tuple[str, ...] | None = None


class Comparison(Assumption):
    ages: tuple[Age, ...] = (30, 40, 50, 60, 70, 80, 90)
    age_gap: int = Field(0, ge=-60, le=60)  # x's age less y's
    term: Term = 20  # for the products that cannot run for life


class Results(Assumption):
    group_by: tuple[Annotated[str, Field(min_length=1, max_length=100)], ...] = Field(
        (), max_length=10
    )
    cashflow_step: Literal["year", "month"] = "year"
    deflator: str | None = None  # the index that gives today's money; by default the first

    @field_validator("group_by")
    @classmethod
    def _each_once(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len({key(name) for name in names} - {""}) < len(names):
            raise ValueError("name each column once, by its letters and digits")
        return names

    @property
    def group_columns(self) -> list[str]:
        """The names under which policies carry them, which no column of jointlife's can have."""
        return [f"_{name}" for name in self.group_by]


class Assumptions(Assumption):
    basis: Basis
    mortality: dict[str, Segment] = {}
    models: dict[str, ModelSettings] = {}
    products: dict[str, Product] = {}
    inflation: dict[str, Inflation] = {}
    increases: dict[str, Increase] = {}
    tranches: dict[str, Tranche] = {}
    expenses: Expenses = Expenses()
    rates: Rates = Rates()
    comparison: Comparison = Comparison()
    results: Results = Results()

    @property
    def all_models(self) -> dict[str, ModelSettings]:
        return self.models or {"independent": IndependentModel()}

    @property
    def all_products(self) -> dict[str, Product]:
        declared = {key(name) for name in self.products}
        built_in = {
            n: p for n, p in BUILT_IN.items() if n not in FAMILIAR or key(n) not in declared
        }
        return {
            name: product.model_copy(update={"expenses": product.expenses or self.expenses})
            for name, product in (built_in | self.products).items()
        }

    @property
    def charges_members(self) -> bool:
        """Whether a member's tranches share an expense, and so must be valued together."""
        return any(expenses_of(product).are_per_member for product in self.all_products.values())

    @property
    def deflator(self) -> str | None:
        return self.results.deflator or next(iter(self.inflation), None)

    @property
    def named_columns(self) -> set[str]:
        """The portfolio's columns that the products name as sums, shares or years."""
        return {name for product in self.all_products.values() for name in product.columns}

    @property
    def supporting_segments(self) -> set[str]:
        """The segments that serve only part of a life: its working years or its childhood."""
        bases: list[Basis | Segment] = [self.basis, *self.mortality.values()]
        return {name for b in bases for name in (b.before_retirement, b.younger_ages) if name}

    @property
    def widowed_segments(self) -> set[str]:
        return {m.widowed for m in self.models.values() if isinstance(m, SurvivorTableModel)}

    def is_listed(self, product: str) -> bool:
        """Whether rate tables, comparisons and quotes show the product unasked."""
        return product in self.products or product not in FAMILIAR
