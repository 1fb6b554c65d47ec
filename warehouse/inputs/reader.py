"""Reads and validates each input, for the assets and for `jointlife check` alike."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import TypeVar

import polars as pl
from jointlife.engine.basis.basis import SEGMENT_TABLES, ValuationBasis
from jointlife.engine.core.errors import ModelError
from jointlife.engine.estimation.distortions import bunched_deaths
from jointlife.engine.settings.basis import Tables
from jointlife.engine.settings.models import DecrementModel, MultistateModel
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.assumptions import life_table
from jointlife.warehouse.inputs.assumptions import model_rates as assumptions
from jointlife.warehouse.inputs.assumptions.improvement import read_improvement
from jointlife.warehouse.inputs.assumptions.married import read_married
from jointlife.warehouse.inputs.assumptions.yield_curve import read_yield_curve
from jointlife.warehouse.inputs.experience import census, lifetimes
from jointlife.warehouse.inputs.experience.families import read_families
from jointlife.warehouse.inputs.options import warn_of_unused
from jointlife.warehouse.inputs.portfolio.advice import Advice, require_few_groups
from jointlife.warehouse.inputs.portfolio.batches import Portfolio
from jointlife.warehouse.inputs.portfolio.product_checks import check_products
from jointlife.warehouse.reading.doubts import Tally
from jointlife.warehouse.reading.faults import Findings, with_plain_names
from jointlife.warehouse.reading.values.parser import Input

Item = TypeVar("Item")
Frames = dict[str, pl.DataFrame]
QUARANTINE = 'To value the other policies meanwhile, set [validation] bad_policies = "quarantine".'


def input_of(setting: str) -> str:
    """The input that a file setting belongs to."""
    table, _, name = setting.partition(".")
    return name.split(".")[0] if table == "inputs" else "assumptions"


def rejects_of(faults: pl.DataFrame, kind: str) -> pl.DataFrame:
    """One row for each line set aside, however many faults it has."""
    faults = with_plain_names(faults)
    value = pl.when(pl.col("value") != "").then(pl.format(" '{}'", "value")).otherwise(pl.lit(""))
    reason = pl.format("{}{} {}", "column", value, "problem").str.join("; ")
    firsts = pl.exclude("file", "line", "problem").first()
    grouped = faults.group_by("file", "line", maintain_order=True).agg(firsts, reason=reason)
    return grouped.with_columns(kind=pl.lit(kind))


def _one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The next item is made on another thread while the last is used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


@dataclass(frozen=True)
class Reader:
    """`files` gives the files of a setting, such as `inputs.census`."""

    settings: Settings
    today: date
    files: Callable[[str], list[File]]

    def _input(self, setting: str) -> tuple[list[File], Source]:
        return self.files(setting), self.settings.sources()[setting]

    def _by_sex(self, place: str) -> list[tuple[str | None, Source, list[File]]]:
        """The one file of a setting, or its file for each sex."""
        sources = self.settings.sources()
        return [
            (sex, sources[setting], self.files(setting))
            for sex, setting in ((None, place), ("M", f"{place}.M"), ("F", f"{place}.F"))
            if setting in sources
        ]

    def _life_table(self, place: str, findings: Findings, for_life: bool = True) -> Frames:
        if not (parts := self._by_sex(place)):
            raise InputError(f"jointlife.toml, {place}: name a file, or one for M or F")
        return life_table.read_life_table(list(parts), findings, self.today, for_life).frames

    def life_table(self, findings: Findings) -> Frames:
        return self._life_table("inputs.life_table", findings)

    def lifetimes(self, findings: Findings, given: tuple[Input, Source] | None = None) -> Frames:
        data, source = given or self._input("inputs.lifetimes")
        limit = self.settings.validation.max_rejected_share
        read = lifetimes.read_lifetimes(data, source, self.settings, self.today, limit, findings)
        if self.settings.fit.shock_days() is None and (bunched := bunched_deaths(read.rows)):
            findings.warnings.append(f"{source.path}: {bunched}")
        rejects = [rejects_of(read.faults, "impossible"), read.left_out]
        return {"lifetimes": read.rows, "rejects": pl.concat(rejects, how="diagonal_relaxed")}

    def census(self, findings: Findings) -> Frames:
        return {"census": census.read_census(*self._input("inputs.census"), findings)}

    def families(self, findings: Findings) -> Frames:
        lives = list(dict.fromkeys(self.settings.fit.family.lives))
        ages = read_families(*self._input("inputs.families"), lives, findings)
        long = ages.with_row_index("family_no").unpivot(
            index="family_no", variable_name="life", value_name="age"
        )
        return {"families": long}

    def _assumption_readers(self, findings: Findings) -> Iterator[Callable[[], Frames]]:
        def curve() -> Frames:
            files, source = self._input("basis.interest")
            return {"yield_curve": read_yield_curve(files, source, self.today, findings)}

        def inflation(name: str) -> Frames:
            files, source = self._input(f"inflation.{name}.rate")
            rates = read_yield_curve(files, source, self.today, findings, of_inflation=True)
            return {"inflation_curves": rates.with_columns(index=pl.lit(name))}

        def married(sex: str | None, source: Source, files: list[File]) -> Frames:
            return {"married_rates": read_married(sex, source, files, findings)}

        def improvement(place: str, year: int | None) -> Frames:
            return {"improvement_rates": read_improvement(self._by_sex(place), year or 0, findings)}

        def of_segment(name: str, read: Callable[[], Frames]) -> Frames:
            return {
                SEGMENT_TABLES[table]: frame.with_columns(segment=pl.lit(name))
                for table, frame in read().items()
            }

        def rates(name: str, move: str, column: str) -> Frames:
            frame = assumptions.read_rates(*self._input(f"models.{name}.{move}"), column, findings)
            return {
                "transition_rates": frame.with_columns(model=pl.lit(name), transition=pl.lit(move))
            }

        def decrements(name: str, model: DecrementModel) -> Frames:
            files, source = self._input(f"models.{name}.table")
            frame = assumptions.read_decrements(files, source, model.given, model.causes, findings)
            long = frame.unpivot(index=["sex", "age"], variable_name="cause", value_name="rate")
            return {
                "decrement_rates": long.with_columns(
                    model=pl.lit(name), position=pl.col("cause").rle_id()
                )
            }

        basis = self.settings.basis
        if isinstance(basis.interest, Source):
            yield curve
        for name, index in self.settings.inflation.items():
            if isinstance(index.rate, Source):
                yield partial(inflation, name)
        for part in self._by_sex("basis.proportion_married"):
            yield partial(married, *part)
        if isinstance(basis.improvement, Source | Tables):
            yield partial(improvement, "basis.improvement", basis.table_year)
        for name, segment in self.settings.mortality.items():
            place, year = f"mortality.{name}", segment.applied_to(basis).table_year
            if segment.life_table is not None:
                for_life = name not in self.settings.supporting_segments
                table = partial(self._life_table, f"{place}.life_table", findings, for_life)
                yield partial(of_segment, name, table)
            if isinstance(segment.improvement, Source | Tables):
                yield partial(of_segment, name, partial(improvement, f"{place}.improvement", year))
        for name, model in self.settings.models.items():
            if isinstance(model, DecrementModel):
                yield partial(decrements, name, model)
            elif isinstance(model, MultistateModel):
                for move, rate in model.transitions.items():
                    if rate.file:
                        yield partial(rates, name, move, rate.column)

    def assumptions(self, findings: Findings) -> Frames:
        """Every project has this step, so it also tells of doubts about the settings."""
        frames: dict[str, list[pl.DataFrame]] = {}
        problems = []
        findings.warnings += self.settings.warnings
        for read in self._assumption_readers(findings):
            try:
                for table, frame in read().items():
                    frames.setdefault(table, []).append(frame)
            except InputError as error:
                problems.append(str(error))
                findings.clear()
        if problems:
            raise InputError("\n".join(problems))
        return {table: pl.concat(parts, how="vertical_relaxed") for table, parts in frames.items()}

    def basis(self, tables: Frames) -> ValuationBasis:
        """The models before any fit, once the products are known to suit them."""
        basis = ValuationBasis(self.settings, tables, self.today, unfitted=True)
        check_products(basis)
        return basis

    def portfolio(
        self,
        basis: ValuationBasis | None,
        findings: Findings,
        start: Callable[[], None] = lambda: None,
        keep: Callable[[pl.DataFrame, pl.DataFrame], None] = lambda policies, faults: None,
        given: tuple[Input, Source] | None = None,
    ) -> None:
        """Hands `keep` each batch of sound policies and the faults of the others.

        Rows that clash show only at the end, so `start` may be called again for a second pass.
        """
        data, source = given or self._input("inputs.portfolio")
        warn_of_unused("a portfolio", data, source, findings)
        portfolio = Portfolio(self.settings, self.today, basis, source)
        quarantine = self.settings.validation.bad_policies == "quarantine"
        for is_last in (False, True):
            start()
            findings.clear()
            sound, advice = 0, Advice(self.settings, basis)
            tally = Tally(findings, ("policy", "policies"), self.settings.basis.stated)
            for policies, faults in _one_ahead(portfolio.batches(data, findings, tally)):
                findings.add(faults)
                sound += policies.height
                advice.look_at(policies)
                if quarantine or not findings.count:
                    keep(policies, faults)
            if is_last or not portfolio.has_clashes(data, findings):
                break
        if not (quarantine and sound):
            findings.raise_faults(QUARANTINE if sound and not given else "")
        if given is None:
            require_few_groups(len(advice.groups))
        tally.warn()
        findings.warnings += advice.warnings(stored=given is None)

    def check(self) -> tuple[dict[str, Findings], list[str]]:
        """Every input's findings, and the faults of all of them together."""
        present = {input_of(setting) for setting in self.settings.sources()}
        present |= {"assumptions"} if self.settings.warnings else set()
        by_input: dict[str, Findings] = {}
        tables: Frames = {}
        problems: dict[str, str] = {}
        basis = None
        for name in (
            "life_table",
            "assumptions",
            "models",
            "lifetimes",
            "census",
            "families",
            "portfolio",
        ):
            findings = Findings()
            try:
                if name == "models":
                    basis = None if problems else self.basis(tables)
                elif name == "portfolio" and name in present:
                    self.portfolio(basis, findings)
                elif name in present:
                    tables |= getattr(self, name)(findings)
            except (InputError, ModelError) as error:
                problems[name] = str(error)
            if name in present and name not in problems:
                by_input[name] = findings
        return by_input, list(problems.values())
