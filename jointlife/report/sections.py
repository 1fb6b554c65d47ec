"""What the report says, section by section. A section with nothing in it is left out."""

import json
from dataclasses import dataclass, field

import polars as pl

from jointlife.engine.estimation.ranking import IN_DOUBT
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.presentation import history, verdicts
from jointlife.warehouse.presentation.exhibit import MONEY, Exhibit
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.store.store import Store

_MOST_REJECTS = 20


@dataclass(frozen=True)
class Text:
    text: str
    style: str = ""


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str


@dataclass(frozen=True)
class Folded:
    """Detail that a reader must open on the screen."""

    exhibit: Exhibit


Block = Text | Plot | Exhibit | Folded


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)

    @property
    def exhibits(self) -> list[Exhibit]:
        every = (block.exhibit if isinstance(block, Folded) else block for block in self.blocks)
        return [block for block in every if isinstance(block, Exhibit) and block]


def _queried(store: Store, title: str, sql: str, specs: dict[str, str], note: str = "") -> Exhibit:
    """The query names the columns, and `specs` formats those that are numbers."""
    rows = store.query(sql)
    return Exhibit.of(title, [(name, specs.get(name)) for name in rows.columns], rows.rows(), note)


def _cash_flows(store: Store, settings: Settings) -> Exhibit:
    years = "period // 12" if settings.results.cashflow_step == "month" else "period"
    real = "sum(real_benefits)" if settings.inflation else "NULL"
    return _queried(
        store,
        "Cash flows by year",
        f"""SELECT model AS "Model", {years} + 1 AS "Year", nullif(sum(premiums), 0) AS "Premiums",
                   sum(benefits) AS "Benefits", {real} AS "In today's money",
                   nullif(sum(expenses), 0) AS "Expenses"
            FROM liability_cashflows GROUP BY 1, 2
            HAVING sum(abs(premiums) + abs(benefits)) >= 0.5 ORDER BY 1, 2""",
        {"Year": "d"}
        | dict.fromkeys(("Premiums", "Benefits", "In today's money", "Expenses"), MONEY),
        "Year 1 begins on the valuation date."
        + f" Today's money is by the index {settings.deflator}." * bool(settings.inflation),
    )


def _increases(store: Store) -> Exhibit:
    rows = store.rows(
        """SELECT rule, 'Year ' || year, increase FROM expected_increases
           WHERE year IN (1, 2, 3, 5, 10, 20, 30, 50)"""
    )
    note = "Expected increases on those anniversaries, after each rule's floor, cap and volatility."
    return Exhibit.crossed("Expected increases", "Rule", rows, ".2%", note)


def _ranking(title: str, rows: pl.DataFrame, note: str = "") -> Exhibit:
    heads = [("Model", None), ("Parameters", "d"), ("AIC", ",.1f"), ("Behind the best", ".1f")]
    body = (
        [
            ", ".join(
                filter(None, [verdicts.name_of(row).removeprefix("the "), row["orientation"]])
            ),
            *(row[name] for name in ("parameters", "aic", "behind_best", "behind_best_se")),
            # The note of a search that did not converge says so itself.
            "; ".join(filter(None, [row["verdict"] != IN_DOUBT and row["verdict"], row["note"]])),
        ]
        for row in rows.iter_rows(named=True)
    )
    return Exhibit.of(title, [*heads, ("s.e.", ".1f"), ("Verdict", None)], body, note)


def _belief(store: Store, verdict: list[str]) -> list[Block]:
    ranking = store.read("model_ranking")
    experience = _queried(
        store,
        "Actual against expected deaths",
        """SELECT model AS "Model", level AS "Status", sex AS "Sex", exposure AS "Years lived",
                  actual AS "Actual", expected AS "Expected", ratio AS "Ratio", low AS "95% from",
                  high AS "to", amount_ratio AS "By amounts"
           FROM experience_summary JOIN models USING (model)
           WHERE dimension = 'status' AND sex <> 'both' AND lives = 2
           ORDER BY model_no, level, sex DESC""",
        {"Years lived": MONEY, "Actual": MONEY, "Expected": ",.1f"}
        | dict.fromkeys(("Ratio", "95% from", "to", "By amounts"), ".2f"),
    )
    how = (
        "Each model is fitted to most of the couples and scored on the rest, in turn. A lead is "
        "clear when it is over twice its standard error (s.e.). A lower AIC is better."
    )
    return [
        Text("".join(verdict[:1]), "lead"),
        Text(" ".join(verdict[1:])),
        _ranking("The best of each kind", verdicts.best_of_each_kind(ranking), how),
        Folded(_ranking("Every candidate", ranking)),
        Text(" ".join(verdicts.of_ranked_multipliers(ranking))),
        Plot(
            "Deaths of the widowed", "A model that fits stays near 1. The bars are 95% intervals."
        ),
        Folded(experience),
    ]


def _quality(store: Store) -> list[Block]:
    def checks(title: str, where: str) -> Exhibit:
        outcome = """CASE WHEN NOT applies THEN 'not run' WHEN passed THEN 'passed'
                          WHEN blocking THEN 'FAILED' ELSE 'warning' END"""
        sql = f"""SELECT {outcome} AS "Outcome", asset AS "Step", name AS "Check", detail AS "Found"
                  FROM checks WHERE {where} ORDER BY blocking DESC"""
        return _queried(store, title, sql, {})

    counts = store.query("SELECT policies, replace(status, '_', ' ') FROM policy_counts").rows()
    listed = ", ".join(f"{count:,} {status}" for count, status in counts)
    passed, run = store.count("checks WHERE passed"), store.count("checks WHERE applies")
    not_run, rejects = store.count("checks WHERE NOT applies"), store.count("rejects")
    set_aside = _queried(
        store,
        "Rows set aside",
        f"""SELECT kind AS "Kind", file AS "File", line AS "Line", policy_id AS "Policy",
                   reason AS "Reason" FROM rejects ORDER BY ALL LIMIT {_MOST_REJECTS}""",
        {"Line": "d"},
        f"`rejects` has all {rejects:,}." * (rejects > _MOST_REJECTS),
    )
    return [
        Text(
            f"The portfolio's rows: {listed}. " * bool(counts)
            + f"{passed} of {run} checks passed."
            + f" Another {not_run} had nothing to check, and were not run." * bool(not_run)
        ),
        checks("Concerns", "NOT passed"),
        Folded(checks("The checks that passed", "passed")),
        Folded(checks("The checks that were not run", "NOT applies")),
        set_aside,
    ]


def _fits(store: Store) -> list[Block]:
    four = dict.fromkeys(("θ", "τ", "s.e.", "Estimate"), ".4f")
    two = dict.fromkeys(("Log-likelihood", "AIC", "χ²"), ",.2f")
    fitted = (
        'parameter AS "Parameter", estimate AS "Estimate", std_error AS "s.e.", deaths AS "Deaths"'
    )
    return [
        _queried(
            store,
            "Copula fits",
            """SELECT family AS "Family",
                      CASE WHEN theta IS NOT NULL THEN orientation END AS "Orientation",
                      theta AS "θ", std_error AS "s.e.", tau AS "τ", loglik AS "Log-likelihood",
                      aic AS "AIC", chi2 AS "χ²", chi2_merged_p AS "p, cells merged",
                      CASE WHEN selected THEN 'selected' WHEN status <> 'fitted' THEN note
                      END AS "Note"
               FROM copula_fits ORDER BY rank NULLS LAST""",
            four | two | {"p, cells merged": ".3f"},
        ),
        Plot(
            "Observed against expected couples",
            "First: couples observed, and below them the number that the selected copula expects. "
            "Second: the sample's λ, a summary of how the two ages at death move together, against "
            "the best families'. Age groups make the observed curve a saw.",
        ),
        _queried(
            store, "Markov fit", f"SELECT {fitted} FROM markov_fits", four | {"Deaths": MONEY}
        ),
        _queried(
            store,
            "Bereavement fit",
            f"SELECT {fitted} FROM bereavement_fits",
            four | {"Deaths": MONEY},
        ),
        _queried(
            store,
            "Hierarchical copulas",
            'SELECT model AS "Model", family AS "Family", node AS "Node", theta AS "θ", tau AS "τ" '
            "FROM hierarchical_trees",
            four,
        ),
    ]


def _audit(store: Store, record: RunRecord) -> list[Block]:
    run = record.run_id[:8]
    seeds = ", ".join(f"`{k} = {v}`" for k, v in json.loads(record.seeds or "{}").items())
    return [
        Text(
            f"Made by jointlife {record.version}, with {record.libraries}. Its seeds: {seeds}. "
            f"`jointlife verify {run}` checks that the results are as they were sealed, and "
            f"`jointlife bundle {run}` packs all that is needed to repeat them."
        ),
        _queried(
            store,
            "Input files",
            """SELECT setting AS "Setting", file AS "File", bytes AS "Bytes", sha256 AS "SHA-256"
               FROM input_files ORDER BY input, file""",
            {"Bytes": ","},
        ),
        Folded(
            _queried(
                store,
                "How the tables were read",
                'SELECT file AS "File", title AS "Title", reading AS "Read as" FROM input_readings',
                {},
            )
        ),
    ]


def sections(
    store: Store, record: RunRecord, main: Highlights, settings: Settings
) -> list[Section]:
    return [
        Section("The liability", [Text("".join(main.headline[:1]), "lead"), main.liability]),
        Section(
            "What level and dependence do to it", [*map(Text, main.headline[1:]), main.effects]
        ),
        Section("The basis", [*(Text(line, "item") for line in main.basis), _increases(store)]),
        Section("Where the liability lies", [main.groups, main.products]),
        Section(
            "The movement",
            [
                Text(main.movement.lead, "lead"),
                Plot("The movement", "The scale does not start at zero."),
                main.movement.causes,
                *(Text(line, "item") for line in main.movement.explanations),
                Folded(main.movement.parts),
            ],
        ),
        Section(
            "The history",
            [
                Plot("The liability by date", "The scale does not start at zero."),
                Folded(history.as_exhibit(store, record)),
            ],
        ),
        Section(
            "Cash flows",
            [
                Plot(
                    "Cash flows",
                    "Expected payments of the policies now in force, increases included.",
                ),
                Folded(_cash_flows(store, settings)),
            ],
        ),
        Section("Scenarios and risk", [Plot("Scenarios", ""), main.scenarios, main.risk]),
        Section("Which model to believe", _belief(store, main.verdict)),
        Section(
            "Values by age",
            [
                Plot(
                    "Values by age",
                    "Single premiums. Tinted bands are 95% intervals from the fitted parameters.",
                )
            ],
        ),
        Section("Data quality", _quality(store)),
        Section("The fits", _fits(store)),
        Section(
            "The 2-D life table",
            [
                Plot(
                    "The 2-D life table",
                    "Deaths by the two ages at death. Grey is where hardly any couple dies.",
                )
            ],
        ),
        Section("Audit trail", _audit(store, record)),
    ]
