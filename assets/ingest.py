"""Raw files, kept under their hashes, and the validated inputs read from them."""

import dagster as dg
from jointlife.assets.declaring import Arguments, Result, ThisRun, out, stage, stops, warns
from jointlife.assets.recording import checked, recorded, row_counts
from jointlife.engine.basis.basis import MODEL_TABLES, SEGMENT_TABLES
from jointlife.warehouse.inputs.schemas import SCHEMAS, describe
from jointlife.warehouse.steps import ingesting
from jointlife.warehouse.steps.run import Run


def _raw(*inputs: str, calibrates: bool = False) -> Arguments:
    """The UI lists a file's columns and row rules from the schema that validates it."""
    arguments = stage("raw", calibrates=calibrates)
    for name in inputs:
        columns, rules = describe(SCHEMAS[name])
        listed = [
            dg.TableColumn(c.name, c.type, c.meaning + f". Allowed: {c.allowed}" * bool(c.allowed))
            for c in columns
        ]
        title = "dagster/column_schema" if len(inputs) == 1 else f"columns of {name}"
        arguments["metadata"][title] = dg.TableSchema(listed)
        if rules:
            lines = "\n".join(f"- `{rule}`: {sentence}" for rule, sentence in rules.items())
            arguments["metadata"][f"row rules of {name}"] = dg.MetadataValue.md(lines)
    return arguments


def _kept(run: Run, name: str) -> Result:
    files = ingesting.keep_files(run, name)
    hashes = dict(files.select("file", "sha256").rows())
    return dg.MaterializeResult(
        metadata={"files": files.height, "bytes": int(files["bytes"].sum()), "sha256": hashes}
    )


def _input_checks(asset: str) -> list[dg.AssetCheckSpec]:
    valid = "Every row meets the input's pandera schema, or is set aside as configured"
    assumed = "No row was set aside, and reading assumed nothing"
    return stops(asset, valid=valid) + warns(asset, nothing_assumed=assumed)


@dg.asset(**_raw("life_table"))
@recorded
def raw_life_table(run: ThisRun) -> Result:
    """The life table's files, each kept under its hash."""
    return _kept(run, "life_table")


@dg.asset(
    **_raw("yield_curve", "improvement", "proportion_married", "transition_rates", "decrements")
)
@recorded
def raw_assumptions(run: ThisRun) -> Result:
    """Any files of the basis and of the models, each kept under its hash."""
    return _kept(run, "assumptions")


@dg.asset(**_raw("lifetimes", calibrates=True))
@recorded
def raw_lifetimes(run: ThisRun) -> Result:
    """The files of couples' lifetimes, each kept under its hash."""
    return _kept(run, "lifetimes")


@dg.asset(**_raw("census", calibrates=True))
@recorded
def raw_census(run: ThisRun) -> Result:
    """The census's files, each kept under its hash."""
    return _kept(run, "census")


@dg.asset(**_raw("families", calibrates=True))
@recorded
def raw_families(run: ThisRun) -> Result:
    """The families' files, each kept under its hash."""
    return _kept(run, "families")


@dg.asset(**_raw("portfolio"))
@recorded
def raw_portfolio(run: ThisRun) -> Result:
    """The portfolio's files, each kept under its hash."""
    return _kept(run, "portfolio")


@dg.multi_asset(
    outs=out("life_table", stage("validated", "life_table", "select_rates", "generation_rates")),
    deps=[raw_life_table],
    check_specs=_input_checks("life_table"),
    can_subset=True,
)
@recorded
def life_table(run: ThisRun) -> Result:
    """Death rates by sex and age."""
    tables, checks = ingesting.validate(run, "life_table", run.reader.life_table)
    return dg.MaterializeResult(value=tables, check_results=checked(run, **checks))


@dg.multi_asset(
    outs=out(
        "assumptions",
        stage(
            "validated",
            "yield_curve",
            "inflation_curves",
            "married_rates",
            "improvement_rates",
            *SEGMENT_TABLES.values(),
            *MODEL_TABLES,
        ),
    ),
    deps=[raw_assumptions],
    check_specs=_input_checks("assumptions"),
    can_subset=True,
)
@recorded
def assumptions(run: ThisRun) -> Result:
    """Curves of interest and inflation, and the other tables of the basis and the models."""
    tables, checks = ingesting.validate(run, "assumptions", run.reader.assumptions)
    return dg.MaterializeResult(value=tables, check_results=checked(run, **checks))


@dg.multi_asset(
    outs=out("lifetimes", stage("validated", "lifetimes", calibrates=True)),
    deps=[raw_lifetimes],
    check_specs=_input_checks("lifetimes"),
    can_subset=True,
)
@recorded
def lifetimes(run: ThisRun) -> Result:
    """Couples' lifetimes; impossible ones go to `rejects`."""
    tables, checks = ingesting.validate(run, "lifetimes", run.reader.lifetimes)
    rows = tables["lifetimes"]
    run.store.clear(["lifetimes"], groups=[name for name in rows.columns if name.startswith("_")])
    return dg.MaterializeResult(
        value=rows,
        metadata={"couples": int(rows.drop_nulls("age_y")["count"].sum())},
        check_results=checked(run, **checks),
    )


@dg.multi_asset(
    outs=out("census", stage("validated", "census", calibrates=True)),
    deps=[raw_census],
    check_specs=_input_checks("census"),
    can_subset=True,
)
@recorded
def census(run: ThisRun) -> Result:
    """Deaths and exposure by sex, age and marital status."""
    tables, checks = ingesting.validate(run, "census", run.reader.census)
    return dg.MaterializeResult(value=tables, check_results=checked(run, **checks))


@dg.multi_asset(
    outs=out("families", stage("validated", "families", calibrates=True)),
    deps=[raw_families],
    check_specs=_input_checks("families"),
    can_subset=True,
)
@recorded
def families(run: ThisRun) -> Result:
    """The ages at death of three or more relatives."""
    tables, checks = ingesting.validate(run, "families", run.reader.families)
    return dg.MaterializeResult(value=tables, check_results=checked(run, **checks))


@dg.multi_asset(
    outs=out("portfolio", stage("validated", "policy_rows", "policy_counts")),
    deps=[raw_portfolio, life_table, assumptions],
    check_specs=_input_checks("portfolio"),
    op_tags={"dagster/priority": 1},  # so that its faults show before the fits begin
    can_subset=True,
)
@recorded
def portfolio(run: ThisRun) -> Result:
    """The policies, checked against the products and the models' tables."""
    run.say("validating the products and the portfolio")
    counts, checks = ingesting.load_portfolio(run)
    return dg.MaterializeResult(
        metadata=row_counts(run, ["policy_rows"]) | counts, check_results=checked(run, **checks)
    )
