"""Everything that `jointlife.toml` can say."""

from datetime import date
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from assets.settings.models import (
    Age,
    CopulaModel,
    DecrementModel,
    HierarchicalModel,
    IndependentModel,
    MarkovModel,
    ModelSettings,
    MultistateModel,
)
from engine.assumption import Assumption
from engine.dates import AgeBasis
from engine.estimation.copula_fit import CopulaFit
from engine.estimation.family_fit import FamilyFit
from engine.estimation.markov_fit import MarkovFit
from engine.mortality import FractionalAges
from engine.products import BUILT_IN, Expenses, Product, Share
from warehouse import limits
from warehouse.reading.headers import key
from warehouse.sources import Source

Term = Annotated[int, Field(ge=1, le=limits.LONGEST_TERM)]


def _for_both(value: Any) -> Any:
    return value if isinstance(value, dict) else {"M": value, "F": value}


def _form(value: Any) -> str:
    """Which of a setting's forms was written: by sex, a file, or a plain number."""
    if isinstance(value, Assumption) or (isinstance(value, dict) and value.keys() & {"M", "F"}):
        return "by sex"
    return "file" if isinstance(value, dict | str | Source) else "number"


class Multipliers(Assumption):
    M: float = Field(1, gt=0, le=100)
    F: float = Field(1, gt=0, le=100)


class Shifts(Assumption):
    M: int = Field(0, ge=-20, le=20)
    F: int = Field(0, ge=-20, le=20)


class Improvements(Assumption):
    M: float = Field(0, ge=-0.2, le=0.2)
    F: float = Field(0, ge=-0.2, le=0.2)


class Tables(Assumption):
    M: Source | None = None
    F: Source | None = None


File = Annotated[Source, Tag("file")]


class Inputs(Assumption):
    life_table: Annotated[File | Annotated[Tables, Tag("by sex")], Discriminator(_form)]
    lifetimes: Source | None = None
    census: Source | None = None
    families: Source | None = None
    portfolio: Source | None = None


class Basis(Assumption):
    interest: Annotated[
        Annotated[float, Field(gt=-0.5, lt=1, strict=True), Tag("number")] | File,
        Discriminator(_form),
    ]
    valuation_date: date | None = None
    age: AgeBasis = "last"
    fractional_ages: FractionalAges = "constant_force"
    mortality_multiplier: Annotated[Multipliers, BeforeValidator(_for_both)] = Multipliers()
    age_shift: Annotated[Shifts, BeforeValidator(_for_both)] = Shifts()
    improvement: (
        Annotated[
            Annotated[float, Field(ge=-0.2, le=0.2), Tag("number")]
            | Annotated[Improvements, Tag("by sex")]
            | File,
            Discriminator(_form),
        ]
        | None
    ) = None
    table_year: int | None = Field(None, ge=1800, le=2200)
    select: bool = True
    extrapolate: bool = False
    unisex: Share | None = Field(None, strict=True)

    @model_validator(mode="after")
    def _dated(self) -> Self:
        if self.improvement is not None and self.table_year is None:
            raise ValueError("improvement needs table_year, the year that the life table describes")
        return self


class Fit(Assumption):
    copula: CopulaFit = CopulaFit()
    markov: MarkovFit = MarkovFit()
    family: FamilyFit = FamilyFit()


class Validation(Assumption):
    bad_policies: Literal["fail", "quarantine"] = "fail"
    max_rejected_share: Share = 0.05


class Rates(Assumption):
    ages: tuple[Age, Age] = (18, 120)
    terms: tuple[Term, ...] = (5, 10, 15, 20, 25, 30)
    products: tuple[str, ...] | None = None


class Comparison(Assumption):
    ages: tuple[Age, ...] = (30, 40, 50, 60, 70, 80, 90)
    age_gap: int = Field(0, ge=-60, le=60)  # x's age less y's
    term: Term = 20  # for the products that cannot run for life


class Scenario(Assumption):
    mortality: float = Field(1, gt=0, le=100)  # a factor on q
    interest: float = Field(0, ge=-0.2, le=0.2)  # added to every rate
    dependence: Literal["low", "high"] | None = None


READY_MADE = {
    "mortality_up": Scenario(mortality=1.15),
    "longevity": Scenario(mortality=0.8),
    "interest_up": Scenario(interest=0.01),
    "interest_down": Scenario(interest=-0.01),
    "dependence_low": Scenario(dependence="low"),
    "dependence_high": Scenario(dependence="high"),
}


class Risk(Assumption):
    standard_deviation: bool = False
    standard_scenarios: bool = False


class Gate(Assumption):
    max_reserve_change: float | None = Field(None, ge=0)
    max_tau_drift: float | None = Field(None, ge=0)
    max_alpha_drift: float | None = Field(None, ge=0)


class History(Assumption):
    keep_runs: int | None = Field(None, ge=1)
    analysis_of_change: bool = True


class Automation(Assumption):
    schedule: str | None = None
    timezone: str = "UTC"
    sensor: bool = False
    sensor_seconds: int = Field(10, ge=1)
    settle_seconds: float = Field(20, ge=0)

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"'{name}' is not a time zone; write one like Europe/Warsaw") from None
        return name


class Compute(Assumption):
    batch_size: int = Field(500_000, ge=1)
    reserves_by_year: bool = True
    workers: int | None = Field(None, ge=1, le=256)
    scheduler: str | None = None
    connect_seconds: float = Field(5, gt=0)

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("give workers for a local cluster or scheduler for another, not both")
        return self


class Settings(Assumption):
    inputs: Inputs
    basis: Basis
    fit: Fit = Fit()
    models: dict[str, ModelSettings] = {}
    products: dict[str, Product] = {}
    expenses: Expenses = Expenses()
    validation: Validation = Validation()
    rates: Rates = Rates()
    comparison: Comparison = Comparison()
    risk: Risk = Risk()
    scenarios: dict[str, Scenario] = {}
    gate: Gate = Gate()
    history: History = History()
    automation: Automation = Automation()
    compute: Compute = Compute()

    @property
    def fits_markov(self) -> bool:
        source = self.inputs.census if self.fit.markov.source == "census" else self.inputs.lifetimes
        return source is not None

    @property
    def all_models(self) -> dict[str, ModelSettings]:
        usual: dict[str, ModelSettings] = {"independent": IndependentModel()}
        usual |= {"copula": CopulaModel()} if self.inputs.lifetimes else {}
        usual |= {"markov": MarkovModel()} if self.fits_markov else {}
        return self.models or usual

    @property
    def all_products(self) -> dict[str, Product]:
        return {
            name: product.model_copy(update={"expenses": product.expenses or self.expenses})
            for name, product in (BUILT_IN | self.products).items()
        }

    @property
    def all_scenarios(self) -> dict[str, Scenario]:
        return (READY_MADE if self.risk.standard_scenarios else {}) | self.scenarios

    def sources(self) -> dict[str, Source]:
        """Every file setting, by its place in the configuration."""
        table, basis = self.inputs.life_table, self.basis
        found: dict[str, Any] = {f"inputs.{name}": source for name, source in self.inputs}
        found |= (
            {f"inputs.life_table.{sex}": s for sex, s in table} if _form(table) == "by sex" else {}
        )
        found |= {"basis.interest": basis.interest, "basis.improvement": basis.improvement}
        for name, model in self.models.items():
            if isinstance(model, DecrementModel):
                found[f"models.{name}.table"] = model.table
            elif isinstance(model, MultistateModel):
                found |= {f"models.{name}.{move}": t.file for move, t in model.transitions.items()}
        return {place: source for place, source in found.items() if isinstance(source, Source)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        markov_input = "census" if self.fit.markov.source == "census" else "lifetimes"
        needs = {
            CopulaModel: ("theta", "lifetimes"),
            MarkovModel: ("alphas", markov_input),
            HierarchicalModel: ("tree or tau", "families"),
        }
        for name, model in self.models.items():
            what, source = needs.get(type(model), ("", ""))
            if what and getattr(model, "fixed", None) is None and not getattr(self.inputs, source):
                raise ValueError(
                    f"models.{name} has no {what}, and there is no inputs.{source} to fit; "
                    "give one of them"
                )
        if self.fit.markov.common_shock_days is not None and self.fit.markov.source != "couples":
            raise ValueError('fit.markov.common_shock_days needs source = "couples"')
        products = self.all_products
        if len({key(name) for name in products}) < len(products):
            raise ValueError("two products differ only in case or punctuation; rename one")
        for name in set(self.rates.products or ()) - products.keys():
            raise ValueError(f"rates.products names '{name}'; use one of {', '.join(products)}")
        for name, product in self.products.items():
            for model_name in set(product.models) - self.all_models.keys():
                raise ValueError(f"products.{name}.models names '{model_name}', which is no model")
        if "base" in self.scenarios:
            raise ValueError("scenarios.base is the unstressed basis; choose another name")
        return self
