"""One extract over several valuation dates: its movement, and what the report says of it."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.warehouse.steps.change import why_not

from tests.support import Project, alive

MEMBERS = pl.DataFrame(
    {"policy_id": ["A", "B"], "site": ["north", "south"], "amount": [12_000, 6_000]}
).with_columns(product=pl.lit("life_annuity"), birth_x=date(1957, 1, 1), frequency=12)
SETTINGS = """
[results]
group_by = ["site"]
[report]
name = "Smith & Sons"
currency = "£"
[compute]
reserves_by_year = false
"""


def on(project, day, interest):
    basis = f"interest = {interest}\nvaluation_date = {day}\nage = 'exact'"
    return project.configure(
        SETTINGS, basis, portfolio={"path": MEMBERS, "as_at": date(2027, 1, 1)}
    )


def liability(months, interest):
    t = np.arange(months, 600) / 12
    return 1500 * alive("M", 70, t) @ (1 + interest) ** (months / 12 - t)


def test_a_rolled_extracts_movement_is_reported_until_something_else_moves(tmp_path):
    project = on(Project(tmp_path), "2027-04-01", 0.025).run()
    on(project, "2027-07-01", 0.026).run()
    opening, closing = liability(3, 0.025), liability(6, 0.026)
    paid = 500 * alive("M", 70, np.arange(3, 6) / 12).sum()
    south = project.sql("FROM analysis_of_change_groups WHERE site = 'south' ORDER BY position")
    assert south["part"].to_list() == ["interest", "payments", "interest"]
    assert south["change"][1] == pytest.approx(-paid)
    assert 3 * south["reserve_after"][-1] == pytest.approx(closing)

    run = project._executed("recalibration")
    assert project.value("SELECT max(abs(change)) FROM analysis_of_change") == 0
    moved, fall = run.highlights.movement, f"fallen by £{opening - closing:,.0f}"
    assert moved.lead.startswith(f"Since 1 April 2027 the liability has {fall}")
    assert moved.lead.endswith("nothing has moved since.")
    assert moved.explanations[-1].startswith("Interest rates: interest rose from 2.5% to 2.6%.")
    assert run.highlights.title(run.record) == "Smith & Sons: valuation at 2027-07-01"

    assert why_not(run) is None
    assert "2027-02-01, is before" in why_not(replace(run, today=date(2027, 2, 1)))
