"""The tutorial on a year of month-ends, as it is written."""

import re
import shlex
from contextlib import nullcontext

import pytest

from tests.pipeline.months import listening
from tests.support import QUICK, blocks, cli, forgetful
from tests.test_docs import PAGES, assert_prints_what_the_page_shows


def test_a_year_of_month_ends_with_one_alert(project, monkeypatch):
    page = PAGES["month_ends"]
    for name, content in zip(("members.csv", "curves.csv"), blocks("csv", page), strict=True):
        project.write(name, content)
    project.write(
        "jointlife.toml", blocks("toml", page)[0] + QUICK + "[compute]\nreserves_by_year = false"
    )
    monkeypatch.chdir(project.root)
    # Thirteen reports, and Dagster's log on disk, would take as long as the valuations.
    monkeypatch.setattr(
        "jointlife.commands.running.open_instance", lambda _: nullcontext(forgetful())
    )
    monkeypatch.setattr("jointlife.commands.running.render", lambda *_: ("", {}))
    backfill = shlex.split(blocks("sh", page)[0])[1:]
    with listening() as (url, received):
        monkeypatch.setenv("JOINTLIFE_NOTIFY", url)
        assert cli(*backfill)[0] == 3
        (alert,) = received
        assert alert["message"].startswith(blocks("text", page)[0].strip())
        assert cli(*shlex.split(re.search("jointlife (publish .*)", alert["message"])[1]))[0] == 0
        status, output = cli(*backfill)
        assert (status, output.count("is published already"), len(received)) == (0, 10, 1)
    assert_prints_what_the_page_shows(project, page)
    reserves = project.sql("SELECT reserve FROM liability_history ORDER BY valuation_date")[
        "reserve"
    ]
    moved = project.value("SELECT sum(change) FROM change_history WHERE NOT out_of_date")
    assert len(reserves) == 13 and moved == pytest.approx(reserves[-1] - reserves[0])
