"""The documentation's examples run, and its lists are complete."""

import doctest
import re
import tomllib
import typing
from pathlib import Path

import pytest
from jointlife.warehouse.config.parsing import settings_from
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.inputs.schemas import SCHEMAS
from jointlife.warehouse.store import catalogue
from pydantic import BaseModel

from tests.reading import input_tables
from tests.support import QUICK, TABLE, Project, blocks, cli

DOCS = Path(__file__).parents[1] / "docs"
PAGES = {path.stem: path.read_text("utf-8") for path in DOCS.glob("*.md")}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    assert cli("init", folder)[0] == 0
    return folder


def test_python_examples(example, monkeypatch):
    monkeypatch.chdir(example)
    outcome = doctest.testfile(str(DOCS / "python.md"), module_relative=False, encoding="utf-8")
    assert outcome.attempted > 10 and not outcome.failed


def assert_prints_what_the_page_shows(project, page):
    shown = re.findall(r"```sql\n([^`]*)```\n\n```text\n([^`]*)```", page)
    assert shown
    for query, rows in shown:
        assert cli("sql", query, "--project", project.root)[1].split() == rows.split()


def test_the_tutorial_on_valuing_a_scheme(tmp_path):
    page, project = PAGES["pensions"], Project(tmp_path)
    project.write("members.csv", *blocks("csv", page))
    project.write("jointlife.toml", blocks("toml", page)[0] + QUICK)
    assert_prints_what_the_page_shows(project.run(), page)
    assert "the reserve is 170,757.62." in cli("explain", "P2/post97", "--project", tmp_path)[1]
    read = project.value("SELECT q65 FROM input_readings WHERE sex = 'M'")
    assert read == TABLE.filter(sex="M", age=65)["qx"].item()


def test_the_tutorial_on_measuring_dependence(tmp_path):
    assert cli("init", "--template", "pensions", tmp_path)[0] == 0
    page, project = PAGES["own_dependence"], Project(tmp_path)
    settings = (tmp_path / "jointlife.toml").read_text("utf-8") + "".join(blocks("toml", page))
    # Without the results that the page does not show.
    settings = settings.replace("standard_scenarios = true", "")
    settings = re.sub(r"\[(scenarios.faster_improvement|models.copula)\][^[]*", "", settings)
    project.write("jointlife.toml", settings + QUICK + "[compute]\nreserves_by_year = false")
    summary, report = project.reported()
    assert_prints_what_the_page_shows(project, page)
    low = project.value("SELECT dependence_low FROM liability_effects WHERE model = 'fading'")
    for text in (" ".join(summary.split()), report.replace("\u2212", "-")):
        assert "fading bereavement best predicts" in text and f"{low:+,.0f}" in text
        assert "widows die at 7.3 times the rate of wives" in text
    assert 'alt="Deaths of the widowed"' in report and "Warning" not in summary


def test_links_lead_somewhere():
    for path in (*DOCS.glob("*.md"), DOCS.parent / "README.md"):
        for file, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", path.read_text("utf-8")):
            target = path.parent / file if file else path
            assert target.exists(), (path.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                known = [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings]
                assert anchor in known, (path.name, file, anchor)


@pytest.mark.parametrize("text", blocks("toml", "".join(sorted(PAGES.values()))))
def test_configuration_examples_are_valid(text):
    given = tomllib.loads(text)
    inputs = {"life_table": "table.csv"} | given.get("inputs", {})
    basis = {"interest": 0} | given.get("basis", {})
    settings = settings_from(given | {"inputs": inputs, "basis": basis})
    assert given and settings.model_fields_set >= given.keys()
    assert settings.basis.model_fields_set == basis.keys()


def test_the_tables_of_input_columns_are_the_schemas():
    shown = [name for page in PAGES.values() for _, name in input_tables.TABLE.findall(page)]
    assert sorted(shown) == sorted(SCHEMAS)
    for name, page in PAGES.items():
        remedy = f"docs/{name}.md is out of date; run `python -m tests.reading.input_tables`"
        assert page == input_tables.regenerated(page), remedy


def test_every_setting_and_table_is_documented():
    keys, seen = set(), set()

    def collect(kind):
        if isinstance(kind, type) and issubclass(kind, BaseModel) and kind not in seen:
            seen.add(kind)
            keys.update(kind.model_fields)
            for field in kind.model_fields.values():
                collect(field.annotation)
        for argument in typing.get_args(kind):
            collect(argument)

    collect(Settings)
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", "".join(PAGES.values())))))
    assert len(keys) > 100 and not keys - quoted
    assert not {
        name
        for name in (*catalogue.TABLES, *catalogue.VIEWS)
        if f"`{name}`" not in PAGES["results"]
    }
