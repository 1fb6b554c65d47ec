"""The parts of the analysis of change, against plain sums and books that do as expected."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from jointlife.engine.models.base import COUPLE_STATES

import jointlife
from jointlife import InputError
from tests.support import MODELS, TABLE, alive, policies

pytestmark = pytest.mark.filterwarnings("ignore")
START, END = date(2027, 1, 1), date(2028, 1, 1)
CURVE = pl.DataFrame({"term": [1, 5, 30], "rate": [0.041, 0.05, 0.055]})
SURPRISES = ("deaths_against_expected", "new_business", "other_exits")
SURPRISES += ("retirements", "increases", "amendments")
YEARS = np.arange(60.0)


class Parts(dict):
    def __missing__(self, part):
        return 0.0


def parts_of(before, after, dates=(START, END), interest=0.03, models=None, **options):
    options = {"age": "exact"} | options
    found = jointlife.analysis_of_change(
        before, after, TABLE, interest, models, dates=dates, **options
    )
    return Parts(found.select("part", "change").rows())


def by_policy(book, dates, interest, **options):
    """The parts of each policy of an unchanged file."""
    rows = jointlife.analysis_of_change(
        book, book, TABLE, interest, dates=dates, group_by=["policy_id"], **options
    )
    return [Parts(own.select("part", "change").rows()) for own in rows.partition_by("policy_id")]


def members(*rows, **common):
    usual = {"product": "life_annuity", "birth_x": "1957-01-01", "amount": 1000.0}
    return policies(*rows, **usual | common).drop("age_x", "age_y")


def annuity(age, sex="M"):
    return 1000 * alive(sex, age, YEARS) @ 1.03**-YEARS


def with_reasons(rows):
    return {"path": rows, "columns": {"exit_reason": "why"}}


def test_a_person_is_followed_by_member_id():
    married = {"product": "pension", "birth_y": "1960-01-01", "spouse_share": 0.5}
    deferred = {"start_date": "2032-01-01"}
    before = members(
        {"policy_id": "dies", "member_id": "A"} | married,
        {"policy_id": "retires", "member_id": "B"} | deferred,
        {"policy_id": "renamed", "member_id": "C"},
        {"policy_id": "transfers", "member_id": "D"},
        {"policy_id": "dies young"} | deferred,
    )
    after = members(
        {"member_id": "A", "sex_x": "F", "birth_x": "1960-01-01", "amount": 500.0},
        {"member_id": "B", "amount": 700.0},
        {"member_id": "C"},
        {"policy_id": "transfers", "member_id": "D", "why": "Transfer out"},
        {"policy_id": "dies young", "why": "Deceased"} | deferred,
    )
    parts = parts_of(before, with_reasons(after))
    his, hers = alive("M", 71, YEARS), alive("F", 68, YEARS)
    pension = 1000 * (his + 0.5 * hers * (1 - his)) @ 1.03**-YEARS
    waiting = alive("M", 71, 4) * annuity(75) / 1.03**4
    assert parts["deaths_against_expected"] + parts["expected_deaths"] == pytest.approx(
        0.5 * annuity(68, "F") - pension - waiting
    )
    assert parts["retirements"] == pytest.approx(0.7 * annuity(71) - waiting)
    assert parts["other_exits"] == pytest.approx(-annuity(71))
    assert parts["new_business"] == parts["amendments"] == 0


def test_an_exit_reason_is_read_only_where_it_is_mapped():
    book = members({}, {"exit_reason": "death"})
    with pytest.warns(UserWarning, match="not read as exit_reason"):
        assert jointlife.value(book, TABLE, 0.03, valuation_date=START).height == 2
    mapped = {"path": book, "columns": {"exit_reason": "exit_reason"}}
    assert jointlife.value(mapped, TABLE, 0.03, valuation_date=START).height == 1


def test_cover_that_is_not_in_payment_leaves_without_a_death():
    book = policies(
        {}, {}, product="family_income", term=20, premium_term=1, issue_date="2020-01-01"
    )
    parts = parts_of(book, book.head(1))
    left = jointlife.value(book.tail(1), TABLE, 0.03, valuation_date=END)["reserve"].item()
    assert parts["other_exits"] == pytest.approx(-left)
    assert parts["deaths_against_expected"] == pytest.approx(-parts["expected_deaths"])


@pytest.mark.parametrize(
    ("dates", "age", "payments"),
    [
        (("2027-09-30", "2027-12-31"), "last", [3, 3, 3]),
        (("2027-06-01", "2027-06-04"), "exact", [0.1, 0, 1]),
    ],
)
def test_an_unchanged_file_has_the_periods_payments_and_no_amendments(dates, age, payments):
    starts = ({"start_date": day} for day in (None, "2020-01-31", "2020-01-01"))
    book = members(*starts, birth_x="1956-11-17", amount=12_000, frequency=12)
    for parts, count in zip(by_policy(book, dates, 0.03, age=age), payments, strict=True):
        assert parts["payments"] == pytest.approx(-1000 * count, rel=0.007)
        assert parts["amendments"] == 0 and parts["survival"] == -parts["expected_deaths"] > 0
        # A whole age jumps on the birthday; an exact one differs by the months' lengths.
        assert age == "last" or abs(parts["conventions"]) < 20


def test_interest_is_at_the_curves_own_rate_beside_the_roll_down():
    book = members(start_date="2027-07-01", guarantee=10)
    parts, value = parts_of(book, book, interest=CURVE), jointlife.value
    opening = value(book, TABLE, CURVE, valuation_date=START, age="exact")["reserve"].item()
    paid = 1000 * alive("M", 70, 0.5)
    assert parts["payments"] == pytest.approx(-paid)
    assert parts["interest"] == pytest.approx(0.041 * opening - paid * (1.041**0.5 - 1))

    def v(t):
        logs = np.array([0, 1, 5, 30, 90]) * np.log1p([0, 0.041, 0.05, 0.055, 0])
        logs[4] = logs[3] + 60 * (logs[3] - logs[2]) / 25
        return np.exp(-np.interp(t, [0, 1, 5, 30, 90], logs))

    t = YEARS + 1.5
    later = 1000 * alive("M", 70, np.where(t < 10.5, 0.5, t))
    assert parts["roll_down"] == pytest.approx(later @ (v(t - 1) - v(t) / v(1)))


def test_surrenders_are_payments_and_a_tiny_lapse_rate_changes_nothing():
    terms = {"product": "endowment", "term": 20, "premium_term": 20, "issue_date": "2017-01-01"}
    rates = ({"lapse_rate": rate} for rate in (0, 1e-9, 0.1))
    book = policies(*rates, **terms, amount=1000, surrender_share=0.8)
    none, tiny, many = by_policy(book, (START, END), CURVE)
    assert {part: tiny[part] for part in none} == pytest.approx(none, abs=1e-4)
    assert many["conventions"] == 0

    parts, stays = parts_of(book[2], book[2]), alive("M", 70, 1) * alive("F", 67, 1)
    reserve = jointlife.value(book[2], TABLE, 0.03, valuation_date=END)["reserve"].item()
    assert parts["payments"] == pytest.approx(-1000 * (1 - stays) - 0.08 * stays * reserve)
    assert parts["persistency"] == pytest.approx(0.1 * stays * reserve)


def test_an_increase_is_set_against_the_one_expected():
    before = members({"indexation": 0.03}, {}, next_increase="2027-04-01")
    after = before.with_columns(amount=1050.0, next_increase=pl.lit("2028-04-01"))
    parts = parts_of(before, after)
    rising = 1000 * alive("M", 71, YEARS).sum()  # increases match the interest
    assert parts["increases"] == pytest.approx(0.02 * rising)
    assert parts["amendments"] == pytest.approx(0.05 * annuity(71))


def test_each_group_moves_from_its_own_liability_to_its_own():
    before = members({"site": "A"}, {"site": "A", "amount": 300.0}, {"site": "B"})
    after = members({"site": "A"}, {"site": "B", "amount": 300.0})
    rows = jointlife.analysis_of_change(
        before, after, TABLE, CURVE, dates=(START, END), group_by=["site"]
    )
    ends = rows.group_by("site").agg(pl.first("reserve_before"), pl.last("reserve_after"))
    for book, day, column in ((before, START, "reserve_before"), (after, END, "reserve_after")):
        held = jointlife.liability(book, TABLE, CURVE, valuation_date=day, group_by=["site"])
        assert ends.sort("site")[column].to_list() == pytest.approx(held["reserve"].to_list())
    assert rows.filter(part="other_exits").is_empty()
    moved = rows.filter(part="reclassified")["change"]
    assert moved[0] == pytest.approx(-moved[1]) and moved[1] > 0


def test_a_movement_runs_forward():
    with pytest.raises(InputError, match="give the earlier first"):
        parts_of(members(), members(), (END, START))


def test_nobody_reports_the_death_of_an_assumed_partner():
    lives, she_lives = alive("M", 70, 1), alive("F", 67, 1)
    terms = {"product": "pension", "spouse_share": 0.5, "proportion_married": 0.8}
    widowed = 0.8 * (1 - lives) * she_lives
    shares = [lives, widowed, 1 - lives - widowed]
    before = members(*({"amount": 1000 * share} for share in shares), **terms)
    widow = {"birth_y": "1960-01-01", "state": "only_y", "proportion_married": None}
    after = members({"amount": 1000 * lives}, {"amount": 1000 * widowed} | widow, **terms)
    parts = parts_of(before, after, age_gap=3)
    assert parts["deaths_against_expected"] == pytest.approx(0, abs=1e-8)
    reversion = 500 * (alive("F", 68, YEARS) * (1 - alive("M", 71, YEARS))) @ 1.03**-YEARS
    assert parts["assumed_partners"] == pytest.approx(0.8 * lives * (1 - she_lives) * reversion)


def month(number):
    return date(2027 + number // 12, 1 + number % 12, 1)


def random_pension(rng, number, months):
    """Its row, and what its amount should be multiplied by so many months on."""
    start, indexation = int(rng.integers(-40, 30)), str(rng.choice(["0", "0.03", "rpi"]))
    row = {f"birth_{life}": month(int(rng.integers(-980, -740))) for life in "xy"}
    row |= {
        "policy_id": str(number),
        "start_date": month(start),
        "frequency": int(rng.choice([1, 4, 12])),
        "timing": str(rng.choice(["advance", "arrears"])),
        "spouse_share": rng.uniform(),
        "indexation": indexation,
        "revaluation": 0.02 if start > 0 else None,
        "guarantee": 5 if number % 2 and start < 0 else None,
    }
    increases = sum(0 < start + 12 * year <= months for year in range(1, 9))
    rate = 0.04 if indexation == "rpi" else float(indexation)
    return row, (1 + rate) ** increases * 1.02 ** (np.clip(start, 0, months) / 12)


@pytest.mark.parametrize(("seed", "model"), [(0, "independent"), (1, "markov")])
def test_a_book_that_does_what_was_expected_shows_no_surprise(seed, model):
    """Each pension is cut in four by the chances of the states, and each piece ends in its own."""
    rng, models = np.random.default_rng(seed), {model: MODELS[model]}
    months = int(rng.integers(1, 15))
    drawn = [random_pension(rng, number, months) for number in range(12)]
    pieces = [
        row | {"policy_id": f"{row['policy_id']} {state}", "ends": state, "growth": growth}
        for row, growth in drawn
        for state in COUPLE_STATES
    ]
    book = members(*pieces, product="pension")
    chances = jointlife.value(
        book.select(
            "policy_id", "birth_x", "birth_y", "amount", product="ends", end_date=month(months)
        ),
        *(TABLE, 0, models),
        products={state: {"maturity": {state: 1}} for state in COUPLE_STATES},
        valuation_date=START,
        age="exact",
    )
    before = book.with_columns(amount=chances["reserve"])
    # Whoever has died did so after any guarantee began.
    opening = pl.when(pl.col("guarantee") > 0).then(pl.lit("both"))
    after = before.with_columns(
        pl.col("amount") * pl.col("growth"), state="ends", opening_state=opening
    )
    linked = {"inflation": {"rpi": {"rate": 0.04}}, "increases": {"rpi": {"index": "rpi"}}}
    parts = parts_of(before, after, (START, month(months)), CURVE, models, **linked)
    assert parts["expected_deaths"] < -1 and parts["payments"] < -1
    for part in (*SURPRISES, "conventions", "inflation"):
        assert parts[part] == pytest.approx(0, abs=1e-6), part
