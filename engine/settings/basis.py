"""The `[basis]` table, and the scenarios that stress it."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from jointlife.engine.assumptions.mortality import FractionalAges
from jointlife.engine.contracts.terms import Share
from jointlife.engine.core.dates import AgeBasis
from jointlife.engine.core.setting import Assumption, as_number
from jointlife.engine.settings.source import Source
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator


def for_both(value: Any) -> Any:
    return value if isinstance(value, dict) else {"M": value, "F": value}


def form_of(value: Any) -> str:
    """Which of a setting's forms was written: by sex, a file, or a plain number."""
    if isinstance(value, Source):
        return "file"
    if isinstance(value, Assumption) or (isinstance(value, dict) and value.keys() & {"M", "F"}):
        return "by sex"
    return "file" if isinstance(value, dict | str) or hasattr(value, "__fspath__") else "number"


def _form_of_improvement(value: Any) -> str:
    if (form := form_of(value)) != "by sex":
        return form
    each = (
        part for part in dict(value).values() if not (isinstance(part, str) and "%" in part[-1:])
    )
    return "files by sex" if "file" in map(form_of, each) else form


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


class AgeGaps(Assumption):
    """By the member's sex."""

    M: int = Field(3, ge=-40, le=40)
    F: int = Field(3, ge=-40, le=40)


Margin = Annotated[float, Field(ge=-0.2, le=0.2), BeforeValidator(as_number)]
Rate = Annotated[float, Field(gt=-0.5, lt=1, strict=True), Tag("number")]


class Curve(Source):
    margin: Margin = 0.0  # added to every effective spot rate


class Segments(Assumption):
    segments: Annotated[
        tuple[Annotated[Rate, BeforeValidator(as_number)], ...], Field(min_length=3, max_length=3)
    ]


def _form_of_interest(value: Any) -> str:
    is_segments = isinstance(value, Segments) or (isinstance(value, dict) and "segments" in value)
    return "segment rates" if is_segments else form_of(value)


File = Annotated[Source, Tag("file")]
ShareOrFile = Annotated[Annotated[Share, Tag("number")] | File, Discriminator(form_of)]


class Married(Assumption):
    """By the member's sex."""

    M: ShareOrFile
    F: ShareOrFile


LifeTable = Annotated[File | Annotated[Tables, Tag("by sex")], Discriminator(form_of)]
Improvement = Annotated[
    Annotated[float, Field(ge=-0.2, le=0.2), Tag("number")]
    | Annotated[Improvements, Tag("by sex")]
    | Annotated[Tables, Tag("files by sex")]
    | File,
    Discriminator(_form_of_improvement),
]


class Basis(Assumption):
    interest: Annotated[
        Rate | Annotated[Curve, Tag("file")] | Annotated[Segments, Tag("segment rates")],
        Discriminator(_form_of_interest),
    ]
    valuation_date: date | None = None
    age: AgeBasis = "last"
    # How much older the man is, where a partner is assumed.
    age_gap: Annotated[
        Annotated[int, Field(ge=-40, le=40), Tag("number")] | Annotated[AgeGaps, Tag("by sex")],
        Discriminator(lambda value: "by sex" if isinstance(value, dict | AgeGaps) else "number"),
    ] = 3
    proportion_married: (
        Annotated[
            Annotated[Share, Tag("number")] | File | Annotated[Married, Tag("by sex")],
            Discriminator(form_of),
        ]
        | None
    ) = None
    partner_sex: Literal["F", "M", "other"] = "F"  # of a y whose row gives none
    fractional_ages: FractionalAges = "constant_force"
    mortality_multiplier: Annotated[Multipliers, BeforeValidator(for_both)] = Multipliers()
    age_shift: Annotated[Shifts, BeforeValidator(for_both)] = Shifts()
    improvement: Improvement | None = None
    table_year: int | None = Field(None, ge=1800, le=2200)
    select: bool = True
    extrapolate: bool = False
    unisex: Share | None = Field(None, strict=True)
    # These name the segments that serve x until `start_date`, and any life below the table's ages.
    before_retirement: str | None = None
    younger_ages: str | None = None

    @property
    def stated(self) -> set[str]:
        """The keys that the user chose, if only to confirm a default."""
        return {name for name in self.model_fields_set if getattr(self, name) is not None}

    @model_validator(mode="after")
    def _dated(self) -> Self:
        if self.improvement is not None and self.table_year is None:
            raise ValueError("improvement needs table_year, the year that the life table describes")
        return self


class Segment(Assumption):
    """A `[mortality.NAME]` table. Each key that is given replaces the basis's."""

    life_table: LifeTable | None = None
    mortality_multiplier: Annotated[Multipliers, BeforeValidator(for_both)] | None = None
    age_shift: Annotated[Shifts, BeforeValidator(for_both)] | None = None
    improvement: Improvement | None = None
    table_year: int | None = Field(None, ge=1800, le=2200)
    select: bool | None = None
    before_retirement: str | None = None
    younger_ages: str | None = None

    def applied_to(self, basis: Basis) -> Basis:
        given = {name: value for name, value in self if value is not None and name != "life_table"}
        return basis.model_copy(update=given)


class Scenario(Assumption):
    mortality: float = Field(1, gt=0, le=100)  # a factor on q
    interest: float = Field(0, ge=-0.2, le=0.2)  # added to every rate
    dependence: Literal["low", "high"] | None = None
    inflation: float = Field(0, ge=-0.2, le=0.2)  # added to every spot rate of every index
    improvement: float = Field(0, ge=-0.1, le=0.1)  # added to every yearly rate of improvement


READY_MADE = {
    "mortality_up": Scenario(mortality=1.15),
    "longevity": Scenario(mortality=0.8),
    "interest_up": Scenario(interest=0.01),
    "interest_down": Scenario(interest=-0.01),
    "dependence_low": Scenario(dependence="low"),
    "dependence_high": Scenario(dependence="high"),
}
OF_INFLATION = {
    "inflation_up": Scenario(inflation=0.01),
    "inflation_down": Scenario(inflation=-0.01),
}
