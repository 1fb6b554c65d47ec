"""`init` and `check`."""

import shlex
import sys
import textwrap
from argparse import Namespace

from jointlife.cli import BAD_INPUT, DONE
from jointlife.commands import project_folder


def _from_extract(arguments: Namespace) -> int:
    import polars as pl

    from jointlife.example import own, write_project
    from jointlife.terminal import table
    from jointlife.warehouse.config.parsing import CONFIG
    from jointlife.warehouse.errors import InputError

    if not arguments.extract.is_file():
        raise InputError(f"there is no file {arguments.extract}")
    text, columns = own.configuration(arguments.extract, arguments.folder, arguments.sheet)
    write_project(arguments.folder, {CONFIG: text.encode()})
    rows = [
        (
            c.heading,
            ", ".join(c.values[:2])[:28],
            c.name or "",
            "a guess" if c.is_guess else "its name" if c.name else "not used",
        )
        for c in columns
    ]
    print(
        table(pl.DataFrame(rows, ["Your heading", "First values", "Read as", "Why"], orient="row"))
    )
    for column in (column for column in columns if column.doubt and not column.name):
        print(f"'{column.heading}' is not used: {column.doubt}.")
    print(
        f"\nWrote {arguments.folder / CONFIG}. Check its guesses, and fill in the "
        f"{text.count(own.TO_DO) - 1} places marked {own.TO_DO}.\n"
        f"Then: jointlife check {shlex.quote(str(arguments.folder))}"
    )
    return DONE


def init(arguments: Namespace) -> int:
    from jointlife.example import write_example

    if arguments.extract:
        return _from_extract(arguments)
    write_example(arguments.folder, arguments.template)
    what = f"{arguments.template} starter" if arguments.template else "example project"
    print(f"Wrote the {what}. Next: jointlife run {shlex.quote(str(arguments.folder))}")
    return DONE


def check(arguments: Namespace) -> int:
    from jointlife.pipelines import alerts, cluster, config
    from jointlife.warehouse.config.cron import never_fires
    from jointlife.warehouse.config.parsing import CONFIG, line_of
    from jointlife.warehouse.errors import InputError
    from jointlife.warehouse.inputs.reader import Reader

    project = config.load(project_folder(arguments), arguments.date)
    if why := never_fires(project.settings.automation.schedule):
        line = line_of(project.text, ["automation", "schedule"])
        raise InputError(f"{CONFIG}, line {line}, automation.schedule: {why}")
    cluster.require_cluster_extra(project.settings.compute)
    by_input, problems = Reader(project.settings, project.today, project.files).check()
    print(f"{CONFIG}: valid" + f"; its files for {project.today}" * bool(project.settings.calendar))
    if project.settings.notify and (why := alerts.why_unsendable(project.settings.notify)):
        print(f"  Warning: no alert can be sent from here: {why}")
    for name, findings in by_input.items():
        print(f"{name}: valid" + ", apart from rows that a run sets aside" * bool(findings.count))
        warnings = (f"Warning: {text}" for text in findings.warnings)
        for text in (*findings.notes, *warnings, findings.summary()):
            print(textwrap.indent(text, "  "), end="\n" if text else "")
    sys.stdout.flush()
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    return BAD_INPUT if problems else DONE
