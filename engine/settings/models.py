"""The `[models.NAME]` tables."""

from dataclasses import asdict
from typing import Annotated, Any, Literal, Self

from jointlife.engine.assumptions.decrements import Given, WithinYear
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.contracts.products import split_move
from jointlife.engine.copulas import Copula, Orientation
from jointlife.engine.copulas.hierarchical import Aggregate, Hierarchical, NestedFamily, Node, nest
from jointlife.engine.core.limits import MOST_STATES, OLDEST_AGE
from jointlife.engine.core.names import key
from jointlife.engine.core.setting import Assumption
from jointlife.engine.estimation.copula_fit import FamilyName
from jointlife.engine.estimation.family_fit import tau_matrix
from jointlife.engine.models.base import LIVES
from jointlife.engine.models.bereavement import BY_SEX, Bereavement
from jointlife.engine.models.markov import ALPHAS, Alphas
from jointlife.engine.settings.basis import for_both
from jointlife.engine.settings.source import Source
from pydantic import BeforeValidator, Field, field_validator, model_validator

Age = Annotated[int, Field(ge=0, le=OLDEST_AGE)]
Rate = Annotated[float, Field(ge=0)]
Survivor = Literal["consistent", "table"]
# The parameters that join a couple's lives.
Parameters = Copula | Alphas | Bereavement


def as_keys(parameters: Parameters) -> dict[str, Any]:
    """As a `[models.NAME]` table would give them."""
    return {
        name: dict(zip(SEXES, value, strict=True)) if name in BY_SEX else value
        for name, value in asdict(parameters).items()
    }


class _Model(Assumption):
    @property
    def fixed(self) -> Parameters | Hierarchical | None:
        """The dependence that the table gives, if it gives any."""
        return None

    @property
    def uses_life_table(self) -> bool:
        return True

    @model_validator(mode="after")
    def _parameters_are_sound(self) -> Self:
        _ = self.fixed
        return self


class IndependentModel(_Model):
    kind: Literal["independent"] = "independent"


class FrechetModel(_Model):
    kind: Literal["frechet"]
    bound: Literal["lower", "upper"]


class CopulaModel(_Model):
    """With no theta: the selected fit, or the best fit of the family and orientation given."""

    kind: Literal["copula"] = "copula"
    family: FamilyName | None = None
    theta: float | None = None
    df: float | None = Field(None, ge=1, le=200)
    orientation: Orientation | None = None
    survivor: Survivor = "consistent"

    @property
    def fixed(self) -> Copula | None:
        if self.theta is None:
            if self.df is not None:
                raise ValueError(
                    "df goes with theta; to hold it in a fit, set fit.copula.student_df"
                )
            return None
        if self.family is None:
            raise ValueError("theta needs a family")
        return Copula(self.family, self.theta, self.orientation or "distribution", self.df)


class MarkovModel(_Model):
    """With no alphas: the fitted ones."""

    kind: Literal["markov"] = "markov"
    alpha01: float | None = None
    alpha02: float | None = None
    alpha13: float | None = None
    alpha23: float | None = None
    common_shock: Rate | None = None
    start_age: Age = 20
    survivor: Survivor = "consistent"

    @property
    def fixed(self) -> Alphas | None:
        given = {name: getattr(self, name) for name in ALPHAS}
        if missing := [name for name, value in given.items() if value is None]:
            if len(missing) < len(ALPHAS) or self.common_shock is not None:
                raise ValueError(f"give all four alphas or none; {', '.join(missing)} is missing")
            return None
        return Alphas(**given, common_shock=self.common_shock or 0.0)


class BySex(Assumption):
    M: float
    F: float


Pair = Annotated[BySex, BeforeValidator(for_both)]


class BereavementModel(_Model):
    """With no parameters: the fitted ones."""

    kind: Literal["bereavement"] = "bereavement"
    married: Pair | None = None
    lasting: Pair | None = None
    initial: Pair | None = None
    decay: float | None = None
    common_shock: Rate | None = None
    start_age: Age = 20
    survivor: Survivor = "consistent"

    @property
    def fixed(self) -> Bereavement | None:
        names = (*BY_SEX, "decay")
        if missing := [name for name in names if getattr(self, name) is None]:
            if len(missing) < len(names) or self.common_shock is not None:
                raise ValueError(
                    f"give married, lasting, initial and decay, or none of them to use the fit; "
                    f"{', '.join(missing)} is missing"
                )
            return None
        pairs = {name: (pair.M, pair.F) for name, pair in self if name in BY_SEX}
        return Bereavement(**pairs, decay=self.decay or 0.0, common_shock=self.common_shock or 0.0)


class SurvivorTableModel(_Model):
    kind: Literal["survivor_table"]
    widowed: str  # a [mortality.NAME]
    start_age: Age = 20


class Transition(Assumption):
    """A rate, as the sum of the parts given."""

    constant: Rate = 0
    makeham: tuple[float, float, Annotated[float, Field(gt=0, le=10)]] | None = None
    polynomial: tuple[float, ...] = Field((), max_length=10)
    life_table: float = Field(0, ge=0, le=100)
    file: Source | None = None
    column: str = "rate"
    life: Literal["x", "y", "z"] = "x"
    by_duration: tuple[tuple[Annotated[float, Field(ge=0, le=50)], Rate], ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _bare_constant(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"constant": value}

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if not self.model_fields_set - {"column", "life", "by_duration"}:
            raise ValueError("give a constant, makeham, polynomial, life_table or file")
        if (times := [since for since, _ in self.by_duration]) != sorted(set(times)):
            raise ValueError("list by_duration as [years, factor] pairs, the years rising")
        return self


class MultistateModel(_Model):
    kind: Literal["multistate"]
    states: tuple[str, ...] = Field(min_length=2, max_length=MOST_STATES)
    intensities: dict[str, Transition] = {}
    probabilities: dict[str, Transition] = {}
    ages: tuple[Age, Age] = (0, OLDEST_AGE)
    duration_steps: int = Field(12, ge=1, le=52)
    tolerance: float = Field(1e-10, ge=1e-13, le=1e-4)

    @property
    def transitions(self) -> dict[str, Transition]:
        return self.intensities or self.probabilities

    @property
    def uses_life_table(self) -> bool:
        return any(rate.life_table for rate in self.transitions.values())

    @property
    def lives(self) -> int:
        return 1 + max(LIVES.index(rate.life) for rate in self.transitions.values())

    @field_validator("states")
    @classmethod
    def _plain_states(cls, states: tuple[str, ...]) -> tuple[str, ...]:
        for state in states:
            if not key(state) or "->" in state or state != state.strip() or state[0] == "(":
                raise ValueError(f"'{state}' cannot name a state; use letters, digits and _")
        if len({key(state) for state in states}) < len(states):
            raise ValueError("a state is listed twice")
        return states

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if bool(self.intensities) == bool(self.probabilities):
            raise ValueError("give either intensities or probabilities")
        table = "intensities" if self.intensities else "probabilities"
        for move in self.transitions:
            for state in set(split_move(move)) - set(self.states):
                raise ValueError(
                    f"{table}.\"{move}\" names the unknown state '{state}'; "
                    f"use one of {', '.join(self.states)}"
                )
        if len({split_move(move) for move in self.transitions}) < len(self.transitions):
            raise ValueError(f"{table} lists a transition twice")
        if self.ages[0] > self.ages[1]:
            raise ValueError("give ages as the youngest and then the oldest")
        return self


class DecrementModel(_Model):
    kind: Literal["decrement"]
    table: Source
    given: Given = "counts"
    assumption: WithinYear = "uniform"
    causes: tuple[str, ...] | None = Field(None, min_length=1, max_length=MOST_STATES)
    instants: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}

    @property
    def uses_life_table(self) -> bool:
        return False


class Tree(Assumption):
    theta: float
    lives: tuple["Literal['x', 'y', 'z'] | Tree", ...] = Field(min_length=2)

    @property
    def node(self) -> Node:
        members = (m.node if isinstance(m, Tree) else LIVES.index(m) for m in self.lives)
        return Node(self.theta, tuple(members))


class HierarchicalModel(_Model):
    """From a tree, from a tau matrix, or with neither, from the fit to `inputs.families`."""

    kind: Literal["hierarchical"]
    family: NestedFamily | None = None
    tree: Tree | None = None
    tau: tuple[tuple[float, ...], ...] | None = None
    lives: tuple[str, ...] = tuple(LIVES)  # the tau matrix's rows
    aggregate: Aggregate = "mean"

    @property
    def fixed(self) -> Hierarchical | None:
        if not set(LIVES) <= set(self.lives) or len(set(self.lives)) < len(self.lives):
            raise ValueError("lives must name each row of tau once, x, y and z among them")
        if (self.family is None) != (self.tree is None and self.tau is None) or (
            self.tree and self.tau
        ):
            raise ValueError("give family with one of tree and tau, or none of them to use the fit")
        if self.family and self.tree:
            if sorted(self.tree.node.leaves) != [0, 1, 2] or self.lives != tuple(LIVES):
                raise ValueError("tree must hold each of x, y and z once")
            return Hierarchical(self.family, self.tree.node)
        if self.family and self.tau is not None:
            return nest(self.family, tau_matrix(self.tau, len(self.lives)), self.aggregate)
        return None


ModelSettings = Annotated[
    IndependentModel
    | FrechetModel
    | CopulaModel
    | MarkovModel
    | BereavementModel
    | SurvivorTableModel
    | MultistateModel
    | DecrementModel
    | HierarchicalModel,
    Field(discriminator="kind"),
]
