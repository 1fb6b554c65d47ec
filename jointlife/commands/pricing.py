"""`quote` and `explain`, which work on a finished run's basis."""

import sys
from argparse import Namespace
from datetime import date

import polars as pl

from jointlife import workbooks
from jointlife.cli import DONE
from jointlife.commands.results import archive_of, chosen_run, show
from jointlife.engine.basis.basis import TABLES, ValuationBasis
from jointlife.engine.contracts.terms import LINKED
from jointlife.engine.pricing import quoting
from jointlife.engine.results import explain as working
from jointlife.terminal import printable, table
from jointlife.warehouse.archive.archive import require_sealed
from jointlife.warehouse.config.parsing import checked
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.files import write_with
from jointlife.warehouse.presentation import terms_in_words
from jointlife.warehouse.steps.run import basis_of
from jointlife.warehouse.store.policy_batches import Batches
from jointlife.warehouse.store.store import Store, literal

_SHOWN_PAYMENTS = 13
_BEFORE_PAYMENT = ("revaluation", "commutation", "spouse_from")  # terms that have had their day


def _is_workbook(arguments: Namespace) -> bool:
    return bool(arguments.output) and arguments.output.suffix.lower() == ".xlsx"


def _growth(verb: str, rate: object) -> str:
    return f"{verb} by {{}}" if isinstance(rate, str) else f"{verb} {{:.2%}} a year"


def _in_words(terms: quoting.Terms, quotes: pl.DataFrame) -> str:
    def life(name: str, sex: str) -> str:
        ages = quotes[f"age_{name}"].to_numpy()
        return f"{sex} {ages.min():.4g}" + f" to {ages.max():.4g}" * bool(ages.min() < ages.max())

    lives = [
        life(name, sex)
        for name, sex in (("x", terms.sex_x), ("y", terms.sex_y))
        if f"age_{name}" in quotes
    ]
    said = {
        "frequency": "paid {} times a year",
        "timing": "timing {}",
        "deferral": "deferred {} years",
        "guarantee": "guaranteed {} years",
        "retirement_age": "from age {:g}",
        "revaluation": _growth("revalued", terms.revaluation),
        "indexation": _growth("rising", terms.indexation),
        "commutation": "{:.1%} commuted",
        "commutation_factor": "at a factor of {:g}",
        "spouse_from": "spouse's pension from {}",
        "spouse_share": "spouse's share {:.1%}",
        "price": "price {:,.12g}",
    }
    stated = [text.format(value) for name, text in said.items() if (value := getattr(terms, name))]
    return "; ".join([f"Premiums for {terms.amount:,.12g} on {' and '.join(lives)}", *stated]) + "."


def _quote_table(terms: quoting.Terms, quotes: pl.DataFrame) -> str:
    def span(low: str, high: str) -> pl.Expr:
        base = pl.col("single_premium") / pl.col("relative")
        ends = (
            (pl.col(end) / base).map_elements("{:.3f}".format, pl.String) for end in (low, high)
        )
        return pl.concat_str(ends, separator=" to ")

    names = {
        "single_premium": "single",
        "annual_premium": "yearly",
        "gross_single_premium": "gross single",
    }
    names |= {"gross_annual_premium": "gross yearly", "buys": f"{terms.price or 0:,.12g} buys"}
    ages = [name for name in ("age_x", "age_y") if name in quotes and quotes[name].n_unique() > 1]
    columns: dict[str, pl.Expr] = {
        shown: pl.col(name) for name, shown in names.items() if name in quotes
    }
    keys = [pl.col("product"), pl.col("term").cast(pl.String).fill_null("life"), *map(pl.col, ages)]
    lines = [_in_words(terms, quotes)]
    if "age_y" in quotes:
        lines.append("From `relative` on, figures are the net single premium over independence's.")
        keys.append(pl.col("model"))
        columns |= {"relative": pl.col("relative"), "95% interval": span("ci_low", "ci_high")}
        columns |= {"Fréchet bounds": span("lower_bound", "upper_bound")}
    shown = quotes.select(*keys, **columns)
    shown = shown.drop(column.name for column in shown if column.is_null().all())
    formats = dict.fromkeys(names.values(), ",.2f") | {"relative": ".3f"}
    return "\n".join([*lines, "", table(shown, formats)])


def quote(arguments: Namespace) -> int:
    archive = archive_of(arguments)
    record = chosen_run(archive, arguments)
    with archive.opened(record) as store:
        require_sealed(store, record, TABLES)
        basis = basis_of(store, record)
    given = {name: getattr(arguments, name) for name in quoting.Terms.model_fields}
    stated = {name: value for name, value in given.items() if value is not None}
    terms = checked(quoting.Terms, stated, "quote").on(basis)
    ages_x = arguments.age_x or arguments.birth_x
    ages_y = arguments.age_y or arguments.birth_y or []
    if arguments.birth_x and arguments.age_x and not ages_y:
        ages_x, ages_y = arguments.birth_x, arguments.age_x
    elif (
        not ages_x
        or (arguments.age_x and arguments.birth_x)
        or (arguments.age_y and arguments.birth_y)
    ):
        raise InputError("give each life once, by its age or its birth date: quote 65 1964-03-17")
    if (
        any(isinstance(age, date) for age in (*ages_x, *ages_y))
        and "age" not in basis.settings.basis.model_fields_set
    ):
        print(
            'warning: ages are rounded down, as the run does not set basis.age = "exact"',
            file=sys.stderr,
        )
    quotes = quoting.quote(basis, ages_x, ages_y, terms)
    if _is_workbook(arguments):
        about = [
            _in_words(terms, quotes),
            f"On the basis of run {record.run_id}, at {basis.today}.",
        ]
        write_with(arguments.output, lambda path: workbooks.rate_card(path, quotes, about))
        print(f"Wrote {quotes.height:,} quotes to {arguments.output}")
    elif arguments.output or arguments.format != "table":
        return show(quotes, arguments)
    else:
        print(_quote_table(terms, quotes))
    return DONE


def _working_table(name: str, rows: pl.DataFrame, whole: bool) -> str:
    rows = rows.drop("model", "spot_rate")
    kept = (c.name for c in rows if c.null_count() < len(c) and not c.name.startswith("amount_"))
    shown = rows.select(kept).rename({"discount_factor": "discount"})
    formats = {c: ".5f" for c in shown.columns if c.startswith(("q_", "p_", "discount"))}
    formats |= {c: ".3f" for c in shown.columns if c.startswith(("age_", "time"))}
    formats |= dict.fromkeys(("amount", "expected", "present_value"), ",.2f")
    lines = [f"Under {name}, the reserve is {rows['present_value'].sum():,.2f}.", ""]
    lines.append(table(shown if whole else shown.head(_SHOWN_PAYMENTS), formats))
    if not whole and (rest := rows.slice(_SHOWN_PAYMENTS)).height:
        lines.append(
            f"... and {rest.height:,} more dates to {rest['date'][-1]}, worth "
            f"{rest['present_value'].sum():,.2f}; --all or --output shows them"
        )
    return "\n".join(lines)


def _why_not_valued(store: Store, policy_id: str) -> str:
    reason = store.value("SELECT reason FROM rejects WHERE policy_id = ?", [policy_id])
    tranches = store.value(
        "SELECT string_agg(policy_id, ', ') FROM policy_rows WHERE starts_with(policy_id, ?)",
        [f"{policy_id}/"],
    )
    by_tranche = f"each of its tranches is a policy; name one of {tranches}"
    return str(reason or (by_tranche if tranches else "no policy has that id"))


def _about(basis: ValuationBasis, policy: pl.DataFrame) -> list[str]:
    row = policy.row(0, named=True)
    day = f"{row['as_at']}, rolled forward to {basis.today}" if row.get("as_at") else basis.today
    lines = [f"Policy {row['policy_id']}, {row['product']}, in state {row['state']} at {day}"]
    if (row.get("start_time") or row.get("deferral") or 0) <= row["duration"]:
        row = {name: value for name, value in row.items() if not name.startswith(_BEFORE_PAYMENT)}
    if terms := terms_in_words.of_terms(row):
        lines.append(f"Its terms: {terms}.")
    rules = basis.settings.increases
    for name in dict.fromkeys(filter(None, (row.get(f"{term}_rule") for term in LINKED))):
        lines.append(f"The rule {name}: {terms_in_words.of_rule(rules[name])}.")
    if (factor := working.revaluation(basis, policy)) != 1:
        lines.append(f"Revaluation multiplies the amount by {factor:.6f} before it starts.")
    return lines


def explain(arguments: Namespace) -> int:
    archive, policy_id = archive_of(arguments), arguments.policy_id
    record, chosen = chosen_run(archive, arguments), f"policy_id = {literal(policy_id)}"
    with archive.opened(record) as store:
        require_sealed(store, record, TABLES)
        basis = basis_of(store, record)
        policy = next(iter(Batches(store, 1, chosen, with_dates=True)), None)
        if policy is None:
            why = _why_not_valued(store, policy_id)
            raise InputError(f"{policy_id!r} is not valued in run {record.run_id[:8]}: {why}")
        stored = dict(
            store.query(f"SELECT model, reserve FROM valuation WHERE {chosen}").iter_rows()
        )
    rows = working.explain(basis, policy)
    if rows.is_empty():
        raise InputError(f"no model of {policy_id!r} has reserves, as the Fréchet bounds have none")
    for name, total, size in (
        rows.group_by("model", maintain_order=True)
        .agg(total=pl.sum("present_value"), size=pl.col("present_value").abs().sum())
        .rows()
    ):
        if abs(total - stored[name]) > 1e-6 * (1 + size):
            holds = f"the run, by version {record.version}, holds {stored[name]:,.2f}"
            print(f"warning: under {name} {holds}", file=sys.stderr)
    about = _about(basis, policy)
    if _is_workbook(arguments):
        lines = [about[0], f"Run {record.run_id}", *about[1:]]
        increases = working.increases(basis, policy, rows["time"].to_numpy().max())
        write_with(
            arguments.output,
            lambda path: workbooks.working(path, rows, increases, policy, stored, lines),
        )
        print(f"Wrote {rows.height:,} rows to {arguments.output}")
    elif arguments.output or arguments.format != "table":
        return show(rows, arguments)
    else:
        print("\n".join(map(printable, about)))
        for (name,), of_model in rows.partition_by(
            "model", as_dict=True, maintain_order=True
        ).items():
            print("\n" + _working_table(str(name), of_model, arguments.all))
    return DONE
