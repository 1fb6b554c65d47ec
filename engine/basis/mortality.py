"""Builds the adjusted mortality of the basis and of each segment."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl
from jointlife.engine.assumptions.mortality import SEXES, Mortality
from jointlife.engine.core.errors import ModelError
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.basis import Basis, Improvements

# The basis's tables of mortality, and those that hold the same for the segments.
SEGMENT_TABLES = {
    "life_table": "segment_life_tables",
    "select_rates": "segment_select_rates",
    "generation_rates": "segment_generation_rates",
    "improvement_rates": "segment_improvement_rates",
}
# The keys of [basis] that adjust them.
MORTALITY_KEYS = (
    "mortality_multiplier",
    "age_shift",
    "improvement",
    "table_year",
    "select",
    "extrapolate",
    "unisex",
    "before_retirement",
    "younger_ages",
)


def _adjusted(basis: Basis, tables: Mapping[str, pl.DataFrame]) -> Mortality:
    given = {name: rows for name, rows in tables.items() if rows.height}
    improvement, level = given.get("improvement_rates"), basis.improvement
    if isinstance(level, float | Improvements):
        rates = [level] * 2 if isinstance(level, float) else [level.M, level.F]
        years = pl.Series([None] * 2, dtype=pl.Int64)
        improvement = pl.DataFrame({"sex": SEXES, "age": 0, "year": years, "rate": rates})
    return Mortality(
        given["life_table"],
        select=given.get("select_rates") if basis.select else None,
        generations=given.get("generation_rates"),
        extrapolate=basis.extrapolate,
        age_shift=(basis.age_shift.M, basis.age_shift.F),
        improvement=improvement,
        table_year=basis.table_year or 0,
        multiplier=(basis.mortality_multiplier.M, basis.mortality_multiplier.F),
        unisex=basis.unisex,
        fractional_ages=basis.fractional_ages,
    )


def mortality_of(settings: Assumptions, tables: Mapping[str, pl.DataFrame]) -> Mortality:
    """A segment has the basis's tables, but for a life table or an improvement that it names."""
    bases: dict[str | None, Basis] = {None: settings.basis}
    plain: dict[str | None, Mortality] = {None: _adjusted(settings.basis, tables)}
    for name, segment in settings.mortality.items():
        chosen = dict(tables)
        for table, by_segment in SEGMENT_TABLES.items():
            named = segment.improvement if table == "improvement_rates" else segment.life_table
            if named is not None:
                rows = tables.get(by_segment, pl.DataFrame())
                chosen[table] = rows.filter(segment=name) if rows.height else rows
        bases[name] = segment.applied_to(settings.basis)
        plain[name] = _adjusted(bases[name], chosen)

    for owner, basis in bases.items():
        for other in filter(None, (basis.before_retirement, basis.younger_ages)):
            for sex in set(plain[owner].sexes) - set(plain[other].sexes):
                raise ModelError(
                    f"jointlife.toml, mortality.{other}: its life table has no rows for sex "
                    f"{SEXES[sex]}, and is needed before retirement or at younger ages; add them"
                )

    def from_childhood(name: str | None) -> Mortality:
        younger = bases[name].younger_ages
        return (
            plain[name] if younger in (None, name) else replace(plain[name], younger=plain[younger])
        )

    def whole(name: str | None) -> Mortality:
        if (working := bases[name].before_retirement) in (None, name):
            return from_childhood(name)
        return replace(from_childhood(name), before_retirement=from_childhood(working))

    return replace(whole(None), segments=tuple(map(whole, settings.mortality)))
