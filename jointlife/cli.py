"""The command line. It imports nothing heavy until a command needs it."""

import argparse
import gc
import importlib
import os
import re
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

from jointlife.interrupt import STOPPED, answer_ctrl_c

DONE, FAILED, BAD_INPUT, HELD = 0, 1, 2, 3
_EPILOG = "exit status: 0 done, 1 failed, 2 bad configuration or input, 3 computed but held"


def _port(text: str) -> int:
    if not text.isdigit() or not 0 < int(text) < 65536:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 1 to 65535")
    return int(text)


def _date(text: str) -> date:
    with suppress(ValueError):
        if 1900 <= (day := date.fromisoformat(text)).year < 2200:
            return day
    raise argparse.ArgumentTypeError(f"{text!r} is not a date such as 2027-03-31")


def _years(text: str) -> int:
    if not text.isdigit() or int(text) > 130:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of years up to 130")
    return int(text)


def _ages(text: str) -> list[float | date]:
    """An age, a birth date, or for a rate card a range of ages such as 60-70 or 55-75:5."""
    if ends := re.fullmatch(r"(\d{1,3})-(\d{1,3})(?::([1-9]\d?))?", text):
        if ages := range(int(ends[1]), int(ends[2]) + 1, int(ends[3] or 1)):
            return list(ages)
    elif re.fullmatch(r"\d{1,3}(\.\d+)?", text):
        return [float(text)]
    with suppress(ValueError):
        return [date.fromisoformat(text)]
    raise argparse.ArgumentTypeError(
        f"{text!r} is not an age, a birth date like 1961-03-17, or a range like 60-70 or 55-75:5"
    )


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.03 or 3%") from None


def _rate_or_rule(text: str) -> float | str:
    return text if text[:1].isalpha() else _share(text)


def _add_quote_terms(quote: argparse.ArgumentParser) -> None:
    ages = "an age, a birth date, or a range such as 60-70 or 55-75:5"
    quote.add_argument("age_x", type=_ages, nargs="?", metavar="AGE_X", help=ages)
    quote.add_argument("age_y", type=_ages, nargs="?", metavar="AGE_Y", help="none for one life")
    for life, usual in (("x", "default M"), ("y", "default: basis.partner_sex")):
        quote.add_argument(f"--birth-{life}", type=_ages, metavar="DATE", help="instead of the age")
        quote.add_argument(f"--sex-{life}", choices=("M", "F"), type=str.upper, help=usual)
    quote.add_argument("--product", action="append", default=[], help="default: all that suit")
    quote.add_argument("--term", type=_years, help="default: for life where the product allows")
    quote.add_argument("--amount", type=float, help="the sum or yearly income; default 1000")
    quote.add_argument(
        "--price", "--purchase-price", type=float, help="find what this single premium buys"
    )
    quote.add_argument("--frequency", type=int, metavar="N", help="payments a year")
    quote.add_argument("--timing", choices=("advance", "arrears", "continuous"))
    quote.add_argument("--deferral", type=_years, metavar="YEARS", help="before benefits begin")
    quote.add_argument("--guarantee", type=_years, metavar="YEARS", help="paid whatever happens")
    quote.add_argument(
        "--indexation",
        type=_rate_or_rule,
        metavar="RATE",
        help="the yearly increase, or a rule's name",
    )
    quote.add_argument("--spouse-share", type=_share, metavar="SHARE", help="of a pension")
    quote.add_argument("--retirement-age", type=float, metavar="AGE", help="instead of a deferral")
    quote.add_argument("--revaluation", type=_rate_or_rule, metavar="RATE", help="until the start")
    quote.add_argument("--commutation", type=_share, metavar="SHARE", help="taken as cash then")
    quote.add_argument("--commutation-factor", type=float, metavar="CASH", help="for 1 a year")
    quote.add_argument(
        "--spouse-from", choices=("start", "death"), help="if the member dies before the start"
    )


def _add_choice_of_run(command: argparse.ArgumentParser) -> None:
    which = command.add_mutually_exclusive_group()
    which.add_argument("--run", metavar="ID", help="any run that is kept; the id's start is enough")
    which.add_argument("--date", type=_date, help="that valuation date's published run")


def _add_run_options(run: argparse.ArgumentParser) -> None:
    run.add_argument("--revalue", action="store_true", help="keep the published run's fits")
    run.add_argument("--date", type=_date, help="default: the calendar's date that is due")
    for flag, end in (("--from", "first"), ("--to", "last")):
        run.add_argument(
            flag, dest=end, type=_date, metavar="DATE", help=f"a backfill's {end} date"
        )
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a trial with that setting, such as basis.interest=0.03; never published",
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jointlife",
        description="Premiums and reserves for couples whose lifetimes are not independent.",
        epilog=_EPILOG,
    )
    parser.set_defaults(started=time.perf_counter())
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(
        name: str, module: str, summary: str, folder: bool = True
    ) -> argparse.ArgumentParser:
        subcommand = commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + "."
        )
        subcommand.set_defaults(module=module, folder=None)
        if folder:
            subcommand.add_argument(
                "folder", nargs="?", type=Path, metavar="DIR", help="the project's folder"
            )
        subcommand.add_argument("--project", type=Path, metavar="DIR", help="the project's folder")
        return subcommand

    def reads_results(subcommand: argparse.ArgumentParser, run: bool = True) -> None:
        if run:
            _add_choice_of_run(subcommand)
        subcommand.add_argument("--format", choices=("table", "csv", "json"), default="table")
        subcommand.add_argument(
            "--output", type=Path, metavar="FILE", help="a .csv, .parquet, .xlsx or .json file"
        )

    init = commands.add_parser(
        "init", help="write the example, a starter, or a project for your extract"
    )
    start = init.add_mutually_exclusive_group()
    start.add_argument("--template", choices=("pensions", "protection", "research"))
    start.add_argument(
        "--from",
        "--extract",
        dest="extract",
        type=Path,
        metavar="FILE",
        help="your own policies or members",
    )
    init.add_argument("--sheet", help="of that file, if it is a workbook")
    init.add_argument("folder", type=Path, metavar="DIR", help="a new folder")
    init.set_defaults(module="project")
    _add_run_options(command("run", "running", "compute everything and publish the warehouse"))
    check = command("check", "project", "validate the configuration and inputs, computing nothing")
    check.add_argument("--date", type=_date, help="default: the calendar's date that is due")
    sql = command("sql", "results", "query the results", folder=False)
    sql.add_argument("query", metavar="QUERY")
    reads_results(sql)
    ui = command("ui", "serving", "start Dagster's UI and daemon on 127.0.0.1")
    ui.add_argument("--port", type=_port, default=3000, metavar="N")
    ui.add_argument("--reports-port", type=_port, metavar="N", help="kept for later runs' links")
    ui.add_argument("--no-browser", action="store_true", help="only print the address")
    command("daemon", "serving", "run the schedule and the sensor without the UI")
    reads_results(command("runs", "results", "list the runs"), run=False)
    for name, module, summary in (
        ("publish", "results", "release a held run, or restore an earlier one"),
        ("verify", "auditing", "check that a run's results and inputs are as they were sealed"),
        ("bundle", "auditing", "put a run and its inputs in one file, for an auditor"),
        ("repeat", "auditing", "compute a run again from its records, and compare the numbers"),
    ):
        subcommand, which = command(name, module, summary, folder=False), "the id's start is enough"
        if name == "publish":
            subcommand.add_argument("run", metavar="ID", help=f"the run; {which}")
        else:
            about = f"a run ({which}) or a bundle; default: the published run"
            subcommand.add_argument("run", nargs="?", metavar="ID", help=about)
        subcommand.add_argument(
            "folder", nargs="?", type=Path, metavar="DIR", help="the project's folder"
        )
        if name == "bundle":
            subcommand.add_argument(
                "--output", type=Path, metavar="FILE", help="default: the run's id.zip"
            )
    report = command("report", "results", "find or copy a run's HTML report")
    _add_choice_of_run(report)
    report.add_argument(
        "--output", type=Path, metavar="FILE", help="a copy; or .xlsx, for its tables"
    )
    quote = command("quote", "pricing", "price one life or two under every model", folder=False)
    _add_quote_terms(quote)
    reads_results(quote)
    explain = command(
        "explain", "pricing", "show one policy's working, payment by payment", folder=False
    )
    explain.add_argument("policy_id", metavar="POLICY_ID")
    explain.add_argument("--all", action="store_true", help="print every date, not only the first")
    reads_results(explain)
    return parser


def _tune_process() -> None:
    # Matrices here are small, so BLAS threads only spin; and the libraries make millions of
    # long-lived objects on import, which the collector would scan again and again.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000, 20, 100)


def _dispatch(arguments: argparse.Namespace) -> int:
    from jointlife.engine.core.errors import ModelError
    from jointlife.warehouse.errors import InputError, StorageError

    try:
        module = importlib.import_module(f"jointlife.commands.{arguments.module}")
        status: int = getattr(module, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (InputError, ModelError, StorageError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError | ModelError) else FAILED
    except MemoryError:
        print(
            "error: there is not enough memory; the published results are unchanged",
            file=sys.stderr,
        )
        return FAILED
    except KeyboardInterrupt:
        print("stopped", file=sys.stderr)
        return STOPPED
    except Exception:
        traceback.print_exc()
        print(
            "error: this is a fault in jointlife; the published results are unchanged",
            file=sys.stderr,
        )
        return FAILED
    return status


def main(argv: Sequence[str] | None = None) -> int:
    # A caller that passes arguments keeps its own signals, and Dagster's servers answer theirs.
    if argv is None and sys.argv[1:2] not in (["ui"], ["daemon"]):
        answer_ctrl_c()
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.version:
        print("jointlife", importlib.import_module("jointlife").__version__)
        return DONE
    if arguments.command is None:
        parser.print_help()
        return BAD_INPUT
    for stream in (sys.stdout, sys.stderr):
        # A terminal that cannot show a policy's id must not stop the message about it.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    _tune_process()
    status = _dispatch(arguments)
    gc.freeze()  # spares a last collection at exit
    return status
