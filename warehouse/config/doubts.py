"""Settings that are allowed, but are probably not what their user meant."""

import re
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

from jointlife.warehouse.config.cron import never_fires
from jointlife.warehouse.config.settings import Settings

# Above these, a plain number is more likely a per cent that lacks its sign.
USUAL_GROWTH, USUAL_LOAN_RATE, USUAL_LAPSE_RATE, USUAL_MULTIPLIER = 0.15, 0.3, 0.49, 10
_USUAL = {
    r"basis\.interest(\.segments)?|inflation\..*\.(rate|past)": USUAL_GROWTH,
    r"increases\..*\.(floor|cap|announced\.\d+)": USUAL_GROWTH,
    r"basis\.interest\.margin|inflation\..*\.(margin(\.\d+)?|volatility)": 0.05,
    r".*\.mortality_multiplier(\.[MF])?|scenarios\..*\.mortality": USUAL_MULTIPLIER,
    r"(basis|mortality\..*)\.improvement(\.[MF])?": 0.05,
    r"scenarios\..*\.(interest|inflation|improvement)": 0.05,
    r"(products|tranches)\..*\.((premium_)?indexation|revaluation)": USUAL_GROWTH,
    r"(products|tranches)\..*\.loan_rate": USUAL_LOAN_RATE,
    r"(products|tranches)\..*\.lapse_rate": USUAL_LAPSE_RATE,
    r"(.*\.)?expenses\.(inflation|maintenance)": USUAL_GROWTH,
    r"(.*\.)?expenses\.(acquisition|collection)": 0.49,
    r"models\..*\.life_table": 25,
    r"gate\.max_reserve_change": 0.99,
}
Found = Iterator[tuple[list[str], str]]  # a setting's keys, and what to say of it


def per_cent_without_sign(written: Any, path: list[str]) -> Found:
    """Reads the settings as they were written, since "35%" leaves no doubt and 0.35 does."""
    if isinstance(written, Mapping):
        for name, value in written.items():
            yield from per_cent_without_sign(value, [*path, str(name)])
    elif isinstance(written, list) and path[-1] == "segments":
        for rate in written:
            yield from per_cent_without_sign(rate, path)
    elif isinstance(written, int | float | str) and re.fullmatch(r"-?\d+(\.\d+)?", str(written)):
        number, place = float(written), ".".join(path)
        if any(abs(number) > most and re.fullmatch(key, place) for key, most in _USUAL.items()):
            means = f"{100 * number:g}%"
            remedy = f'write "{number:g}%" if that is meant, or "{means}" to keep it'
            yield path, f"{number:g} means {means}; {remedy}"


def without_their_input(settings: Settings) -> Found:
    inputs, given = settings.inputs, settings.model_fields_set
    fits = {"copula": "lifetimes", "bereavement": "lifetimes", "family": "families"}
    fits |= {} if inputs.lifetimes else {"markov": "census"}
    needs = [(["fit", fit], fits[fit]) for fit in fits if fit in settings.fit.model_fields_set]
    needs += [([table], "portfolio") for table in ("risk", "scenarios") if table in given]
    for path, needed in needs:
        if not getattr(inputs, needed):
            yield path, f"is ignored, as there is no inputs.{needed}; give that, or remove it"


def without_effect(settings: Settings, today: date | None) -> Found:
    basis, segments = settings.basis, settings.mortality
    if settings.calendar and today and basis.valuation_date not in (None, today):
        yield ["basis", "valuation_date"], "is ignored, as [calendar] gives the dates; remove it"
    if why := never_fires(settings.automation.schedule):
        yield ["automation", "schedule"], why
    ignored = "is ignored, as only `improvement` reads it; give that, or remove it"
    improved = [n for n, s in segments.items() if s.applied_to(basis).improvement is not None]
    if basis.table_year and basis.improvement is None and not improved:
        yield ["basis", "table_year"], ignored
    for name, segment in segments.items():
        if segment.table_year and name not in improved:
            yield ["mortality", name, "table_year"], ignored
    for name, scenario in settings.scenarios.items():
        if scenario.inflation and not settings.inflation:
            yield ["scenarios", name, "inflation"], "is ignored, as there is no [inflation.NAME]"
