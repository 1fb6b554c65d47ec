"""Which day's curve is read, of a file that has one for each."""

from datetime import date, timedelta

import polars as pl
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.formats.workbook.cells import require_calculated
from jointlife.warehouse.reading.values.dates import Dates

# A weekend and the holidays around it.
_DAYS_WITHOUT_TRADING = 7


def choose_day(name: str, days: list[date], source: Source, today: date) -> date:
    """The date asked for, or else the valuation date; on a day with no curve, the last before."""
    wanted = source.date or today
    near = [day for day in days if wanted - timedelta(_DAYS_WITHOUT_TRADING) <= day <= wanted]
    if not near and (source.date or len(set(days)) > 1):
        raise InputError(
            f"{name} has no curve for {wanted} or the week before it; set `date` to a day from "
            f"{min(days)} to {max(days)}"
        )
    return max(near or days)


def dates_in(texts: list[str], source: Source, day_zero: date) -> list[date | None]:
    require_calculated(source.path, texts)
    reader = Dates(source.day_first, source.date_format, day_zero)
    written = pl.Series("text", texts, pl.String)
    reader.learn(written)
    days, unclear = reader.parse(pl.col("text"))
    if written.to_frame().select(unclear.any()).item():
        raise InputError(f"{source.path}: its dates could be day/month or month/day; set day_first")
    return written.to_frame().select(days).to_series().to_list()
