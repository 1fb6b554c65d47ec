"""What is kept of every run beside its file, so that history needs no lock on any warehouse."""

import re
from datetime import UTC, date, datetime
from typing import Any, Literal, Self

import polars as pl
from jointlife.warehouse.config.calendar import Calendar
from jointlife.warehouse.config.parsing import parse
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.store import catalogue
from jointlife.warehouse.store.store import Store
from pydantic import BaseModel, model_validator

RELEASE_1 = "0.1.0"
RECALIBRATION, REVALUATION, CHOSEN_STEPS = "recalibration", "revaluation", "chosen steps"
RUN_TABLES = ("runs", "run_inputs", "run_parameters", "run_totals")
DATED_TABLES = ("liability_history", "change_history", "parameter_history")
HISTORY_TABLES = (*RUN_TABLES, *DATED_TABLES)
RUN_ID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# As a run names its file, and as `publish` does. Any other file in `runs` is the user's.
RUN_FILE = re.compile(rf"({RUN_ID})(?:\.\d{{8}}T\d{{12}})?\.duckdb")
Status = Literal["running", "published", "held", "failed", "partial", "trial"]


def now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None)


class RunRecord(BaseModel):
    run_id: str
    started_at: datetime
    job: str
    version: str
    status: Status = "running"
    finished_at: datetime | None = None
    published_at: datetime | None = None
    released_at: datetime | None = None
    reason: str | None = None
    valuation_date: date | None = None
    libraries: str = ""
    seeds: str = "{}"
    configuration: str = ""
    file: str | None = None  # in the runs folder, while the run is retained
    reused_calibration: bool = False
    inputs: list[dict[str, Any]] = []
    parameters: list[dict[str, Any]] = []
    totals: list[dict[str, Any]] = []
    seal: str | None = None
    follows: str | None = None  # the seal of the run that was published when this one began
    report_sha256: str | None = None
    calendar: Calendar | None = None
    trial: list[str] = []  # the settings that it changed, as KEY=VALUE
    compared_with: str | None = None  # the run that its movement and its gate begin from

    @model_validator(mode="after")
    def _names_only_its_own_files(self) -> Self:
        """A record may come from anybody, and these names become paths."""
        file = RUN_FILE.fullmatch(self.file or f"{self.run_id}.duckdb")
        inputs_are_kept = all(
            {"setting", "file"} <= entry.keys()
            and re.fullmatch("[0-9a-f]{64}", str(entry.get("sha256")))
            for entry in self.inputs
        )
        if not (file and file[1] == self.run_id and inputs_are_kept):
            raise ValueError("it names a file that is not the run's")
        return self

    @property
    def hashes(self) -> set[str]:
        return {entry["sha256"] for entry in self.inputs}

    @property
    def is_held(self) -> bool:
        """Of a sealed run. A trial keeps the reasons that would have held it."""
        return self.outcome(self.reason) == "held"

    def outcome(self, reason_to_hold: str | None) -> Status:
        """The status that it ends with, if it ends."""
        return "trial" if self.trial else "held" if reason_to_hold else "published"

    def settings(self) -> Settings:
        return parse(self.configuration, self.valuation_date)


def calendar_in_force(records: list[RunRecord]) -> Calendar | None:
    """That of the last run that has results, or is about to."""
    valued = (r for r in reversed(records) if r.status in ("published", "held") and not r.trial)
    return next((record.calendar for record in valued), None)


def by_date(records: list[RunRecord], calendar: Calendar | None) -> dict[date, RunRecord]:
    """Each valuation date's published run, oldest date first.

    A run from before there was a calendar counts if it fits the calendar, or leads up to it.
    """
    dated = {}
    published = (record for record in records if record.status == "published")
    for record in sorted(published, key=lambda record: record.published_at or datetime.max):
        if (day := record.valuation_date) and (
            record.calendar or not calendar or day < calendar.start or calendar.is_in_step(day)
        ):
            dated[day] = record
    return dict(sorted(dated.items()))


def out_of_date(dated: dict[date, RunRecord]) -> set[str]:
    """The runs whose movements were found before an earlier date was last published."""
    outdated, last_published = set[str](), datetime.min
    before: RunRecord | None = None
    for record in dated.values():
        skips_it = before is not None and record.compared_with not in (None, before.run_id)
        if skips_it or record.started_at < last_published:
            outdated.add(record.run_id)
        last_published, before = max(last_published, record.published_at or now()), record
    return outdated


_PARAMETERS = """
    SELECT 'copula' AS fit, family || ' (' || orientation || ')' AS family,
           unnest(['theta', 'tau']) AS parameter, unnest([theta, tau]) AS estimate,
           unnest([std_error, NULL]) AS std_error
    FROM copula_fits WHERE selected
    UNION ALL SELECT 'markov', NULL, parameter, estimate, std_error FROM markov_fits
    UNION ALL SELECT 'bereavement', NULL, 'bereavement_' || parameter, estimate, std_error
    FROM bereavement_fits
"""


def totals_of(totals: pl.DataFrame, liability_products: pl.DataFrame) -> list[dict[str, Any]]:
    """By model: the whole book for one that heads the liability, and else its own policies."""
    amounts = pl.col("policies", "single_premium", "annual_premium", "reserve")
    own, whole = (
        rows.group_by("model", maintain_order=True)
        .agg(pl.when(amounts.count() > 0).then(amounts.sum()))
        .to_dicts()
        for rows in (totals, liability_products)
    )
    if not whole:
        return own  # as in the records of releases 1 and 2, whose files have no such table
    by_model = {entry["model"]: entry | {"whole_book": False} for entry in own}
    by_model |= {entry["model"]: entry | {"whole_book": True} for entry in whole}
    return list(by_model.values())


def summarise(store: Store) -> dict[str, list[dict[str, Any]]]:
    """What a run's record keeps of its results."""
    return {
        "parameters": store.query(_PARAMETERS).to_dicts(),
        "totals": totals_of(store.read("totals"), store.read("liability_products")),
    }


def write_rows(store: Store, table: str, rows: list[dict[str, Any]]) -> None:
    """Each row may have more than the table's columns."""
    columns = {name: [row.get(name) for row in rows] for name in catalogue.TABLES[table]}
    store.append(table, pl.DataFrame(columns, strict=False))


def write_history(
    store: Store, records: list[RunRecord], current: str | None, prefix: str = ""
) -> None:
    store.clear(RUN_TABLES, prefix)
    dated = by_date(records, calendar_in_force(records))
    standing, outdated = {record.run_id for record in dated.values()}, out_of_date(dated)
    rows: dict[str, list[dict[str, Any]]] = {table: [] for table in RUN_TABLES}
    for record in records:
        flags = {
            "is_current": record.run_id == current,
            "retained": record.file is not None,
            "stands": record.run_id in standing,
            "out_of_date": record.run_id in outdated,
            "trial": "\n".join(record.trial) or None,
        }
        rows["runs"].append(record.model_dump() | flags)
        lists = (record.inputs, record.parameters, record.totals)
        for table, entries in zip(RUN_TABLES[1:], lists, strict=True):
            rows[table] += [{"run_id": record.run_id, **entry} for entry in entries]
    for table, entries in rows.items():
        write_rows(store, table, entries)
