"""What is kept of every run beside its file, so that history needs no lock on any warehouse."""

import re
from datetime import UTC, date, datetime
from typing import Any, Literal, Self

import polars as pl
from jointlife.warehouse.store import catalogue
from jointlife.warehouse.store.store import Store
from pydantic import BaseModel, model_validator

RELEASE_1 = "0.1.0"
RECALIBRATION, REVALUATION, CHOSEN_STEPS = "recalibration", "revaluation", "chosen steps"
HISTORY_TABLES = ("runs", "run_inputs", "run_parameters", "run_totals")
RUN_ID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# As a run names its file, and as `publish` does. Any other file in `runs` is the user's.
RUN_FILE = re.compile(rf"({RUN_ID})(?:\.\d{{8}}T\d{{12}})?\.duckdb")
Status = Literal["running", "published", "held", "failed", "partial"]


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


def write_history(
    store: Store, records: list[RunRecord], current: str | None, prefix: str = ""
) -> None:
    store.clear(HISTORY_TABLES, prefix)
    rows: dict[str, list[dict[str, Any]]] = {table: [] for table in HISTORY_TABLES}
    for record in records:
        flags = {"is_current": record.run_id == current, "retained": record.file is not None}
        rows["runs"].append(record.model_dump() | flags)
        lists = (record.inputs, record.parameters, record.totals)
        for table, entries in zip(HISTORY_TABLES[1:], lists, strict=True):
            rows[table] += [{"run_id": record.run_id, **entry} for entry in entries]
    for table, entries in rows.items():
        columns = {name: [row.get(name) for row in entries] for name in catalogue.TABLES[table]}
        store.append(table, pl.DataFrame(columns, strict=False))
