"""The `[inflation.NAME]` and `[increases.NAME]` tables."""

from typing import Annotated, Any, Self

from jointlife.engine.core.setting import Assumption, as_number
from jointlife.engine.settings.basis import File, Margin, Rate, form_of
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

Year = Annotated[int, Field(ge=1800, le=2200)]
Limit = Annotated[float, Field(gt=-1, lt=1), BeforeValidator(as_number)]


def _by_year(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ValueError(f"give the calendar year in which it falls, as {{ 2027 = {value} }}")
    return value


class Inflation(Assumption):
    rate: Annotated[Rate | File, Discriminator(form_of)]
    margin: Annotated[
        Annotated[Margin, Tag("number")]
        | Annotated[dict[Year, Margin], Field(min_length=1), Tag("by year")],
        Discriminator(lambda value: "by year" if isinstance(value, dict) else "number"),
    ] = 0.0
    volatility: float = Field(0, ge=0, le=0.5)
    past: float | None = Field(None, gt=-0.5, lt=1)


class Increase(Assumption):
    index: str
    floor: Limit | None = None
    cap: Limit | None = None
    announced: Annotated[dict[Year, Limit], BeforeValidator(_by_year)] = {}

    @model_validator(mode="before")
    @classmethod
    def _names_an_index(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.keys() <= {"floor", "cap", "announced"}:
            raise ValueError('the rule names no index; add index = "NAME", of an [inflation.NAME]')
        return given

    @model_validator(mode="after")
    def _cap_above_floor(self) -> Self:
        if self.cap is not None and self.floor is not None and self.cap < self.floor:
            raise ValueError(
                f"cap = {self.cap:g} is below floor = {self.floor:g}; correct one of them"
            )
        return self
