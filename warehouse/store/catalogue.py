"""The warehouse's tables, columns and comments, as `catalogue.toml` declares them."""

import tomllib
from dataclasses import dataclass
from importlib import resources

FORMAT_VERSION = 3
_DECLARED = tomllib.loads(
    resources.files("jointlife.warehouse.store").joinpath("catalogue.toml").read_text("utf-8")
)
COMMON: dict[str, str] = _DECLARED["common"]
VIEWS: dict[str, dict[str, str]] = _DECLARED["views"]
VIEWS_SQL = resources.files("jointlife.warehouse.store").joinpath("views.sql").read_text("utf-8")


@dataclass(frozen=True)
class Column:
    type: str
    comment: str


def _columns(declared: dict[str, str]) -> dict[str, Column]:
    parts = {name: text.partition(" ") for name, text in declared.items() if name != "comment"}
    return {
        name: Column(kind, comment or COMMON[name]) for name, (kind, _, comment) in parts.items()
    }


TABLES = {name: _columns(declared) for name, declared in _DECLARED["tables"].items()}
TABLES["liability_history"] |= TABLES["liability"]
TABLE_COMMENTS = {name: declared["comment"] for name, declared in _DECLARED["tables"].items()}
POLICY_COLUMNS = TABLES["policy_rows"] | _columns(_DECLARED["optional"])
SINCE_FORMAT_2 = list(POLICY_COLUMNS)[list(POLICY_COLUMNS).index("tranche_name") :]
NAMED_COLUMN = Column("DOUBLE", "A sum or a term that a product names")
GROUP_COLUMN = Column("VARCHAR", "A column of the portfolio that results.group_by names")


def policy_column(name: str) -> Column:
    return POLICY_COLUMNS.get(name, GROUP_COLUMN if name.startswith("_") else NAMED_COLUMN)


# The views that users read most, for where there is no warehouse to ask.
_VIEW_TEXTS = ("policy_id", "model", "product", "state")
_RESERVES = ("duration", "state", "reserve", "gross_reserve", "zillmer_reserve")
_PREMIUMS = ("single_premium", "annual_premium", "gross_premium", "contractual_premium")


def view_columns(view: str) -> dict[str, Column]:
    names = ("policy_id", "model", "product", *(_PREMIUMS if view == "premiums" else _RESERVES))
    comments = COMMON | VIEWS[view]
    return {n: Column("VARCHAR" if n in _VIEW_TEXTS else "NUMERIC", comments[n]) for n in names}
