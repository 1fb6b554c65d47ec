"""Reads a project's inputs as `jointlife check` does, without a run."""

from datetime import date

from jointlife.warehouse.config.parsing import parse
from jointlife.warehouse.config.sources import find_files
from jointlife.warehouse.inputs.reader import Reader


def reader_of(project):
    settings = parse((project.root / "jointlife.toml").read_text("utf-8"))
    today = settings.basis.valuation_date or date(2027, 1, 1)
    return Reader(settings, today, lambda at: find_files(settings.sources()[at], project.root, at))


def faults_of(project):
    """The lines that tell of faults, whether they stop a run or only set rows aside."""
    by_input, problems = reader_of(project).check()
    texts = [*problems, *(findings.summary() for findings in by_input.values())]
    return [line for line in "\n".join(texts).splitlines() if ", line " in line]
