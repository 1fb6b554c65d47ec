"""Everything that `jointlife.toml` can say."""

import re
from dataclasses import replace
from datetime import date, datetime
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import polars as pl
from jointlife.engine.contracts.terms import Share
from jointlife.engine.core.limits import MOST_SEGMENTS
from jointlife.engine.core.names import key
from jointlife.engine.core.setting import Assumption
from jointlife.engine.estimation.bereavement_fit import BereavementFit
from jointlife.engine.estimation.copula_fit import CopulaFit
from jointlife.engine.estimation.family_fit import FamilyFit
from jointlife.engine.estimation.markov_fit import MarkovFit
from jointlife.engine.estimation.observed import Observed
from jointlife.engine.estimation.ranking import Compare
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.basis import (
    OF_INFLATION,
    READY_MADE,
    LifeTable,
    Married,
    Scenario,
    Tables,
)
from jointlife.engine.settings.models import (
    BereavementModel,
    CopulaModel,
    DecrementModel,
    HierarchicalModel,
    IndependentModel,
    MarkovModel,
    ModelSettings,
    MultistateModel,
)
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.calendar import Calendar
from pydantic import Field, field_validator, model_validator


class Inputs(Assumption):
    life_table: LifeTable
    lifetimes: Source | None = None
    census: Source | None = None
    families: Source | None = None
    portfolio: Source | None = None


class Fit(Assumption):
    copula: CopulaFit = CopulaFit()
    markov: MarkovFit = MarkovFit()
    bereavement: BereavementFit = BereavementFit()
    compare: Compare | None = None
    family: FamilyFit = FamilyFit()

    def shock_days(self, given: float | None = None) -> float | None:
        """A fit that has no window for common shocks takes another's."""
        others = (
            fit.common_shock_days for fit in (self.bereavement, self.markov, self.compare) if fit
        )
        return next((days for days in (given, *others) if days is not None), None)

    def observed(
        self, lifetimes: pl.DataFrame, fit: MarkovFit | BereavementFit, asker: str
    ) -> Observed:
        """The lifetimes with that fit's window. Whole years cannot take another's."""
        seen = Observed.of(lifetimes, fit.ages[0], fit.common_shock_days, asker)
        return (
            seen
            if seen.in_whole_years
            else replace(seen, shock_days=self.shock_days(fit.common_shock_days))
        )


class Validation(Assumption):
    bad_policies: Literal["fail", "quarantine"] = "fail"
    max_rejected_share: Share = 0.05


class Risk(Assumption):
    standard_deviation: bool = False
    standard_scenarios: bool = False


class Gate(Assumption):
    max_reserve_change: float | None = Field(None, ge=0)
    max_tau_drift: float | None = Field(None, ge=0)
    max_alpha_drift: float | None = Field(None, ge=0)

    @property
    def has_limits(self) -> bool:
        return any(limit is not None for _, limit in self)


class History(Assumption):
    keep_runs: int | None = Field(None, ge=1)
    analysis_of_change: bool = True


class Report(Assumption):
    name: str | None = Field(None, min_length=1, max_length=200)
    currency: str | None = Field(None, min_length=1, max_length=12)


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

    @property
    def today(self) -> date:
        return datetime.now(ZoneInfo(self.timezone)).date()


class Notify(Assumption):
    url_variable: str = "JOINTLIFE_NOTIFY"
    on: tuple[Literal["failed", "held", "published"], ...] = ("failed", "held")

    @field_validator("url_variable", mode="before")
    @classmethod
    def _not_the_secret_itself(cls, name: Any) -> Any:
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_]\w*", name)):
            raise ValueError(
                "give the name of an environment variable, such as JOINTLIFE_NOTIFY, and put the "
                "URL in that variable: this file is kept with every run"
            )
        return name


# Above this many policies with ages or dates of their own, reserves by year must be asked for.
MOST_INDIVIDUAL_YEARS = 100_000


class Compute(Assumption):
    batch_size: int = Field(500_000, ge=1)
    reserves_by_year: bool | tuple[str, ...] | None = None  # for all, none or these policies
    workers: int | None = Field(None, ge=1, le=256)
    scheduler: str | None = None
    connect_seconds: float = Field(5, gt=0)

    @field_validator("reserves_by_year", mode="before")
    @classmethod
    def _ids_as_text(cls, value: Any) -> Any:
        return [str(id_) for id_ in value] if isinstance(value, list) else value

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("give workers for a local cluster or scheduler for another, not both")
        return self


class Settings(Assumptions):
    inputs: Inputs
    fit: Fit = Fit()
    validation: Validation = Validation()
    risk: Risk = Risk()
    scenarios: dict[str, Scenario] = {}
    gate: Gate = Gate()
    history: History = History()
    report: Report = Report()
    automation: Automation = Automation()
    calendar: Calendar | None = None
    notify: Notify | None = None
    compute: Compute = Compute()
    _warnings: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """About how these settings were written."""
        return self._warnings

    @property
    def fits_markov(self) -> bool:
        source = self.inputs.census if self.fit.markov.source == "census" else self.inputs.lifetimes
        return source is not None

    @property
    def fits_bereavement(self) -> bool:
        return any(isinstance(m, BereavementModel) and not m.fixed for m in self.models.values())

    @property
    def all_models(self) -> dict[str, ModelSettings]:
        usual: dict[str, ModelSettings] = {"independent": IndependentModel()}
        usual |= {"copula": CopulaModel()} if self.inputs.lifetimes else {}
        usual |= {"markov": MarkovModel()} if self.fits_markov else {}
        return self.models or usual

    @property
    def all_scenarios(self) -> dict[str, Scenario]:
        standard = READY_MADE | (OF_INFLATION if self.inflation else {})
        return (standard if self.risk.standard_scenarios else {}) | self.scenarios

    @property
    def unused_steps(self) -> set[str]:
        """The assets for which this project gives no input, or does not ask."""
        inputs = self.inputs
        needs = {
            ("raw_lifetimes", "lifetimes", "grouped_lifetimes", "copula_fits"): inputs.lifetimes,
            ("raw_census", "census"): inputs.census,
            ("raw_families", "families", "family_fits"): inputs.families,
            ("raw_portfolio", "premiums", "reserves"): inputs.portfolio,
            ("exposures", "markov_fits"): self.fits_markov,
            ("bereavement_fits",): self.fits_bereavement,
            ("model_ranking",): self.fit.compare,
            ("experience",): inputs.lifetimes,
            ("risk",): inputs.portfolio and self.risk.standard_deviation,
            ("scenarios",): inputs.portfolio and self.all_scenarios,
            ("analysis_of_change",): self.history.analysis_of_change,
        }
        return {step for steps, need in needs.items() if not need for step in steps}

    def omits_individual_years(self, individual: int, as_they_stand: int) -> bool:
        """Whether a book is too large to keep every reserve by year unasked.

        Release 1 kept them all, so the limit is only for books that it could not value.
        """
        is_new = self.basis.age == "exact" or as_they_stand > 0
        return (
            self.compute.reserves_by_year is None and is_new and individual > MOST_INDIVIDUAL_YEARS
        )

    def sources(self) -> dict[str, Source]:
        """Every file setting, by its place in the configuration."""
        places: dict[str, Any] = {f"inputs.{name}": source for name, source in self.inputs}
        places |= {
            "basis.interest": self.basis.interest,
            "basis.improvement": self.basis.improvement,
            "basis.proportion_married": self.basis.proportion_married,
        }
        places |= {f"inflation.{name}.rate": index.rate for name, index in self.inflation.items()}
        for name, segment in self.mortality.items():
            places |= {f"mortality.{name}.{key}": value for key, value in segment}
        for place, by_sex in list(places.items()):
            if isinstance(by_sex, Tables | Married):
                places |= {f"{place}.{sex}": source for sex, source in by_sex}
        for name, model in self.models.items():
            if isinstance(model, DecrementModel):
                places[f"models.{name}.table"] = model.table
            elif isinstance(model, MultistateModel):
                places |= {f"models.{name}.{move}": t.file for move, t in model.transitions.items()}
        return {place: source for place, source in places.items() if isinstance(source, Source)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        markov_input = "census" if self.fit.markov.source == "census" else "lifetimes"
        needs = {
            CopulaModel: ("theta", "lifetimes"),
            MarkovModel: ("alphas", markov_input),
            BereavementModel: ("parameters", "lifetimes"),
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
        if self.fit.compare and not self.inputs.lifetimes:
            raise ValueError("fit.compare ranks the models on inputs.lifetimes; give that file")
        for name, segment in self.mortality.items():
            if not key(name) or sum(key(other) == key(name) for other in self.mortality) > 1:
                raise ValueError(f"mortality.{name} needs a name of its own, in letters or digits")
            basis = segment.applied_to(self.basis)
            if basis.improvement is not None and basis.table_year is None:
                raise ValueError(
                    f"mortality.{name}.improvement needs table_year, its life table's year"
                )
        if len(self.mortality) > MOST_SEGMENTS:
            raise ValueError(
                f"over {MOST_SEGMENTS:,} [mortality] tables; use multiplier_x and multiplier_y"
            )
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
