"""Calls one reader on one file, with no project, and gives what it read and what it said."""

from datetime import date

import polars as pl
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.parsing import settings_from
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.inputs.assumptions.improvement import read_improvement
from jointlife.warehouse.inputs.assumptions.life_table import read_life_table
from jointlife.warehouse.inputs.assumptions.model_rates import read_rates
from jointlife.warehouse.inputs.assumptions.yield_curve import read_yield_curve
from jointlife.warehouse.inputs.reader import Reader
from jointlife.warehouse.reading.faults import Findings

from tests.support import EXPECTED

SAMPLES, TODAY, AGES = EXPECTED / "files/stated", date(2026, 12, 31), range(60, 82)
Q65 = {"M": 0.01, "F": 0.006}


def q(age, times=1):
    """A synthetic table: men's q is 0.01 at 65, and rises by a tenth each year."""
    return round(0.01 * 1.1 ** (age - 65) * times, 10)


def lines(cells_at):
    return "".join(",".join(map(str, cells_at(age))) + "\n" for age in AGES)


def by_sex(times=1):
    return lines(lambda age: (age, q(age, times), q(age, 0.6 * times)))


class Readers:
    """Each takes a path, or a file's text, and reading options."""

    def __init__(self, folder):
        self.folder = folder

    def given(self, given, **options):
        if isinstance(given, str):
            (self.folder / "in.csv").write_text(given, "utf-8")
            given = self.folder / "in.csv"
        self.findings = Findings()
        return [File(given.name, given)], Source(path=given.name, **options)

    @property
    def warnings(self):
        return "\n".join(self.findings.warnings)

    @property
    def notes(self):
        return "\n".join(self.findings.notes)

    def table(self, given, sex=None, **options):
        files, source = self.given(given, **options)
        return read_life_table([(sex, source, files)], self.findings, TODAY)

    def q65(self, given, **options):
        return dict(self.table(given, **options).rates.filter(age=65).drop("age").rows())

    def scale(self, given, **options):
        files, source = self.given(given, **options)
        rates = read_improvement([(None, source, files)], 2020, self.findings)
        return rates.filter(sex="M", age=65)["rate"].to_list()

    def curve(self, given, **options):
        return dict(read_yield_curve(*self.given(given, **options), TODAY, self.findings).rows())

    def rates(self, given, **options):
        rates = read_rates(*self.given(given, **options), "rate", self.findings)
        return rates.filter(sex="M")["rate"].to_list()

    def _reader(self):
        basis = {"interest": 0.03, "age": "last", "valuation_date": TODAY}
        return Reader(settings_from({"inputs": {"life_table": "-"}, "basis": basis}), TODAY, list)

    def portfolio(self, given, **options):
        given, parts = self.given(given, **options), []
        self._reader().portfolio(
            None, self.findings, parts.clear, lambda sound, _: parts.append(sound), given
        )
        return pl.concat(parts)
