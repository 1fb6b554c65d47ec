"""Exact ages and dated terms, against integrals, differential equations and the calendar."""

from calendar import monthrange
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise, product

import numpy as np
import polars as pl
import pytest
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.contracts.products import BUILT_IN
from jointlife.engine.core.arrays import previous
from jointlife.engine.core.dates import years_between
from jointlife.engine.core.schedule import Schedule
from jointlife.engine.models.life import Life
from jointlife.engine.models.lives import BOTH, ONLY_X, Couple
from jointlife.engine.models.model_points import Block, ModelPoints
from jointlife.engine.pricing.premiums import unit_premiums
from scipy import integrate

import jointlife
from jointlife import Copula, InputError, Markov
from jointlife.api.arguments import reader_and_basis
from tests.engine.support import values_by_model
from tests.paths import day
from tests.support import MODELS, POLAND, QX, TABLE, alive, one, policies, survival

TODAY = date(2027, 1, 1)
EXACT = {"age": "exact", "valuation_date": TODAY}
AGES, DELTA = {"age_x": 71.3, "age_y": 66.85}, np.log(1.03)
BORN = {"age_x": None, "age_y": None, "birth_x": "1956-04-01", "birth_y": "1960-10-01"}


def integral(function, end, *ages):
    """In pieces between the birthdays, where the force jumps."""
    cuts = sorted({0, end, *(t for age in ages for t in np.arange(-age % 1, end))})
    return sum(integrate.quad(function, a, b)[0] for a, b in pairwise(cuts))


@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize("frequency", [1, 2, 4, 12])
def test_survival_to_payment_dates_is_that_between_the_two_ages(timing, frequency):
    rng, mortality = np.random.default_rng(frequency), Mortality(TABLE)
    age = np.append(rng.uniform(50, 100.9, 40), [65, 70 + 1 / 12, 80 - 1e-6, 100])
    anchor = np.append(rng.uniform(0, 1, 20), np.zeros(24))
    curve, multiplier = np.arange(44) % 2, rng.uniform(0.7, 1.3, 44)
    dates = Schedule(timing, frequency).dates(anchor, 55)
    for own in (dates, Schedule(timing, frequency).dates(anchor, 55, [0 * anchor]).halved()):
        times = own.each(own.patterns)[own.pattern]
        later, now = (mortality.survival(curve, age[:, None] + t, multiplier) for t in (times, 0))
        found = Life(mortality, curve, multiplier, age, own.years).survival(own)
        np.testing.assert_allclose(found, later / now, rtol=1e-10, atol=1e-11)


def test_instalments_on_independent_lives_are_the_sum_over_their_dates():
    rng, rows, expected = np.random.default_rng(4), [], []
    kinds = ["advance", "arrears"], [4, 12], [False, True]
    for timing, frequency, dated, number in product(*kinds, range(60)):
        # Half have their birthdays on a payment day.
        x, y = rng.uniform(55, 99.9, 2) if number % 2 else rng.integers(660, 1199, 2) / 12
        state = rng.choice(["both", "both", "only_x", "only_y", "single"])
        share, growth, rating = rng.uniform(0, 1), rng.choice([0, 0.03]), rng.choice([1, 1.2])
        start, end = rng.integers([0, 4], [3, 30]) * 12 + rng.integers(12) if dated else (0, 600)
        months = np.arange(start, end, 12 // frequency) + (timing == "arrears") * 12 // frequency
        rated = np.append(QX["M"][:-1] * rating, 1)
        his = alive("M", x, months / 12, rated) * (state != "only_y")
        hers = alive("F", y, months / 12) * (state in ("both", "only_y"))
        increases = (months + 8) // 12 - (start + 8) // 12
        paid = (his + share * hers * (1 - his)) * (1 + growth) ** increases / frequency
        expected.append(paid @ 1.03 ** -(months / 12))
        row = {"age_x": x, "age_y": y, "multiplier_x": rating, "spouse_share": share}
        row |= {"age_y": None, "spouse_share": None} if state == "single" else {"state": state}
        row |= {"start_date": day(start), "end_date": day(end)} if dated else {}
        row |= {"timing": timing, "frequency": frequency}
        rows.append(row | {"indexation": growth, "next_increase": day(4)})
    book = policies(*rows, product="pension", premium_term=0)
    found = jointlife.value(book, TABLE, 0.03, **EXACT, extrapolate=False)
    np.testing.assert_allclose(found["reserve"], expected, rtol=1e-10, atol=1e-12)


def test_the_time_between_dates_is_whole_months_and_the_share_of_the_next():
    def months_after(day, months):
        year, month = divmod(12 * day.year + day.month - 1 + months, 12)
        return date(year, month + 1, min(day.day, monthrange(year, month + 1)[1]))

    rng, rows = np.random.default_rng(0), []
    for _ in range(3000):
        start, months = (
            date(1999, 1, 1) + timedelta(int(rng.integers(800))),
            int(rng.integers(-30, 30)),
        )
        before, after = months_after(start, months), months_after(start, months + 1)
        days = int(rng.integers((after - before).days))
        rows.append((start, before + timedelta(days), (months + days / (after - before).days) / 12))
    frame = pl.DataFrame(rows, ["start", "end", "years"], orient="row")
    found = frame.select(years_between(pl.col("start"), pl.col("end"))).to_series()
    np.testing.assert_allclose(found, frame["years"], atol=1e-14)


def test_at_whole_ages_exact_is_the_default():
    rows = [
        {"frequency": 12, "duration": 3.25},
        {"product": "second_death", "premium_term": 10, "duration": 7, "state": "only_y"},
    ]
    basis = {"improvement": 0.01, "table_year": 2012, "valuation_date": date(2026, 5, 17)}
    exact, usual = (values_by_model(policies(*rows), **basis, age=age) for age in ("exact", "last"))
    for name in MODELS:
        np.testing.assert_allclose(exact[name], usual[name], rtol=1e-12)


def test_each_life_follows_its_own_cohort_and_birthdays():
    def cohort(sex, born):
        return np.append((QX[sex] * 0.98 ** np.maximum(born + np.arange(101) - 2012, 0))[:-1], 1)

    months = np.arange(500) / 12
    his, hers = (
        alive("M", 70.75, months, cohort("M", 1956)),
        alive("F", 66.25, months, cohort("F", 1960)),
    )
    options = EXACT | {"improvement": 0.02, "table_year": 2012}
    by_birth = one(options=options, frequency=12, **BORN)
    by_age = one(options=options, frequency=12, age_x=70.75, age_y=66.25, premium_term=0)
    assert by_birth["reserve"] == pytest.approx(his * hers @ 1.03**-months / 12, rel=1e-11)
    assert by_age == pytest.approx(by_birth)
    assert (by_birth["single_premium"], by_birth["annual_premium"]) == (by_birth["reserve"], 0)


@pytest.mark.parametrize("model", [Copula(), Copula("frank", 1e-12), Markov(0, 0, 0, 0)], ids=str)
def test_continuous_payments_are_their_integrals(model):
    def both(t):
        return alive("M", 71.3, t) * alive("F", 66.85, t) * 1.03**-t

    end = 15 + 7 / 12 + 10 / 31 / 12
    flowing = integral(both, end, 71.3, 66.85)
    terms = {
        "options": EXACT,
        "timing": "continuous",
        "premium_term": 0,
        "end_date": "2042-08-11",
    } | AGES
    assert one(model, **terms)["reserve"] == pytest.approx(flowing, rel=1e-9)
    assert one(model, product="first_death", **terms)["reserve"] == pytest.approx(
        1 - DELTA * flowing - both(end), rel=1e-8
    )


def test_uniform_deaths_at_exact_ages():
    months, lx = np.arange(400) / 12, {sex: np.cumprod([1, *(1 - QX[sex])]) for sex in "MF"}
    his, hers = (
        np.interp(age + months, range(102), lx[sex])
        for sex, age in zip("MF", AGES.values(), strict=True)
    )
    found = one(options=EXACT | {"fractional_ages": "uniform"}, frequency=12, **AGES)
    assert found["single_premium"] == pytest.approx(
        his * hers @ 1.03**-months / 12 / (his * hers)[0], rel=1e-11
    )


def test_a_markov_survivor_whose_force_equals_the_couples():
    # Two men of one age, each of whose force doubles: the usual formula divides by zero.
    years = np.arange(20.0)
    hazard = -np.log(alive("M", 71.3, years))
    found = one(
        Markov(0, 0, 1, 1),
        options=EXACT,
        product="reversionary_annuity",
        age_x=71.3,
        age_y=71.3,
        sex_y="M",
        term=20,
    )
    assert found["single_premium"] == pytest.approx(
        hazard * np.exp(-2 * hazard) @ 1.03**-years, rel=1e-7
    )


@pytest.mark.parametrize(
    "copula",
    [Copula("frank", 3.37), Copula("gumbel", 1.5), Copula("clayton", 0.8, "survival")],
    ids=str,
)
def test_a_widow_is_valued_given_the_date_of_his_death(copula):
    years, his = np.arange(40.0), survival("M", 0, np.array([69.5 - 1e-4, 69.5 + 1e-4]))
    hers = survival("F", 0, 66.25 + years)
    given = copula.joint_survival(his[0], hers) - copula.joint_survival(his[1], hers)
    found = one(copula, options=EXACT, product="reversionary_annuity", death_x="2025-10-01", **BORN)
    assert found["reserve"] == pytest.approx(given @ 1.03**-years / given[0], rel=1e-7)


def test_a_husband_who_would_now_be_past_the_table_is_no_fault():
    widow = BORN | {
        "birth_x": "1920-01-01",
        "death_x": "1999-01-01",
        "product": "reversionary_annuity",
    }
    years = np.arange(40.0)
    assert one(options=EXACT, **widow)["reserve"] == pytest.approx(
        alive("F", 66.25, years) @ 1.03**-years
    )


def test_a_widow_held_with_no_date_lost_him_at_any_time():
    years, copula = np.arange(40.0), Copula("frank", 3.37)
    hers = survival("F", 0, 66.25 + years)
    given = hers - copula.joint_survival(survival("M", 0, np.array(70.75)), hers)
    found = one(copula, options=EXACT, product="reversionary_annuity", state="only_y", **BORN)
    assert found["reserve"] == pytest.approx(given @ 1.03**-years / given[0])


def test_a_family_at_exact_ages():
    years = np.arange(1.0, 90)
    x, y, z = (alive(sex, age, years) for sex, age in (("M", 41.6), ("F", 39.2), ("M", 14.45)))
    paid = (1 - x) * (y + z * (years <= 10) * (0.2 * y + 0.6 * (1 - y)))
    found = one(options=EXACT, product="family_pension", age_x=41.6, age_y=39.2, age_z=14.45)
    assert found["single_premium"] == pytest.approx(paid @ 1.03**-years)


def test_an_increase_on_a_payment_day_reaches_that_payment_whatever_the_months_length():
    terms = {
        "frequency": 12,
        "indexation": 0.5,
        "guarantee_end": "2027-05-17",
        "end_date": "2027-05-17",
    }
    for today in (date(2027, 1, 31), date(2027, 2, 10), date(2027, 2, 17)):
        options = EXACT | {"valuation_date": today}
        found = one(
            interest=0.0,
            options=options,
            start_date="2019-08-17",
            next_increase="2027-03-17",
            **terms,
            **BORN,
        )
        assert found["reserve"] == pytest.approx((1 + 1.5 + 1.5) / 12)


def test_an_increase_whose_date_has_passed_falls_on_its_next_anniversary():
    terms = {"options": EXACT, "indexation": 0.03, "frequency": 12} | BORN
    with pytest.warns(UserWarning, match="next_increase before the valuation date"):
        assert one(next_increase="2025-04-01", **terms) == one(next_increase="2027-04-01", **terms)


def test_revaluation_runs_to_the_start_and_increases_after_it():
    terms = {"start_date": "2029-07-01", "guarantee_end": "2031-07-01", "end_date": "2031-07-01"}
    found = one(
        interest=0.0,
        options=EXACT,
        revaluation=0.04,
        indexation=0.1,
        next_increase="2027-04-01",
        **terms,
        **BORN,
    )
    assert found["reserve"] == pytest.approx(1.04**2.5 * (1 + 1.1))


def test_an_amount_now_is_the_amount_at_issue_with_its_increases():
    terms = {
        "options": EXACT,
        "issue_date": "2006-03-01",
        "indexation": 0.03,
        "frequency": 12,
    } | BORN
    at_issue = one(amount=1000, **terms)
    assert one(amount=None, current_amount=1000 * 1.03**20, **terms) == pytest.approx(at_issue)
    assert one(amount=1000 * 1.03**20, premium_term=0, **terms)["reserve"] == pytest.approx(
        at_issue["reserve"]
    )


def test_a_multistate_model_at_exact_ages_solves_its_equation():
    rates = {
        "well->ill": {"makeham": [4e-4, 3.4674e-6, 1.148153]},
        "ill->well": 0.3,
        "well->dead": {"life_table": 1},
        "ill->dead": {"life_table": 2.5},
    }
    model = {"kind": "multistate", "states": ["well", "ill", "dead"], "intensities": rates}
    products = {"own": {"timing": "continuous", "annuity": {"ill": 1}}}
    state = [1.0, 0.0, 0.0]
    for begin, end in pairwise([0, *np.arange(0.7, 8), 8]):
        force = -np.log1p(-QX["M"][int(61.3 + (begin + end) / 2)])

        def slope(t, p, force=force):
            onset = (4e-4 + 3.4674e-6 * 1.148153 ** (61.3 + t)) * p[0] - 0.3 * p[1]
            return [-onset - force * p[0], onset - 2.5 * force * p[1], p[1] * 1.03**-t]

        state = integrate.solve_ivp(slope, (begin, end), state, rtol=1e-11, atol=1e-13).y[:, -1]
    found = one(
        model, options=EXACT | {"products": products}, product="own", age_x=61.3, age_y=None, term=8
    )
    assert found["single_premium"] == pytest.approx(state[2], rel=1e-8)


def test_yearly_probabilities_at_exact_ages_allow_one_move_a_year():
    moves = {"well->ill": 0.2, "ill->gone": 0.5, "well->dead": {"life_table": 1}}
    model = {
        "kind": "multistate",
        "states": ["well", "ill", "gone", "dead"],
        "probabilities": moves,
    }
    options = EXACT | {"products": {"own": {"maturity": {"ill": 1, "dead": 10}}}}
    found = one(model, 0.0, options=options, product="own", age_x=61.3, age_y=None, term=1)
    assert found["single_premium"] == pytest.approx(0.2 + 10 * (1 - alive("M", 61.3, 1)))


def test_a_decrement_table_at_exact_ages_keeps_its_instants_on_the_year_of_age(tmp_path):
    (path := tmp_path / "table.csv").write_text("age,death,retire\n60,0.02,0.3\n61,0.04,0.5\n")
    model = {
        "kind": "decrement",
        "table": str(path),
        "given": "absolute_rates",
        "assumption": "constant_force",
        "instants": {"retire": 1},
    }
    products = {
        "own": {
            "on_transition": {"active->retire": 1},
            "claims": "immediate",
            "maturity": {"active": 10},
        }
    }
    found = one(
        model,
        options=EXACT | {"products": products},
        product="own",
        age_x=60.75,
        age_y=None,
        term=1,
    )
    assert found["single_premium"] == pytest.approx(
        0.98**0.25 * (0.3 * 1.03**-0.25 + 10 * 0.7 * 0.96**0.75 / 1.03)
    )


def test_lives_share_their_survival_only_with_those_just_like_them():
    rng = np.random.default_rng(5)
    sex, age = rng.integers(2, size=(200, 2)), rng.integers(60, 63, (200, 2))
    multiplier, first = rng.choice([1.0, 1.5], (200, 2)), rng.choice([0.0, 0.25], 200)
    points = replace(ModelPoints.alive(sex, age), multiplier=multiplier)
    found = Block(points, Schedule().dates(first, 10)).survival(Mortality(TABLE), 1)
    assert found.shape == (200, 10)
    for row, own in enumerate(found):
        qx = QX["MF"[sex[row, 1]]] * multiplier[row, 1]
        times = first[row] + np.arange(10)
        assert own == pytest.approx(survival(None, age[row, 1], times, qx))


def test_a_new_couple_model_is_one_small_class():
    class Accidents(Couple):
        """Independent lives, whom an accident may kill at a force of 0.01, one or both."""

        def _lives_on(self, block, state):
            x, y = (block.survival(self.mortality, life) for life in (0, 1))
            return (x, y) if state == ONLY_X else (y, x)

        def probability(self, block, state):
            own, other = self._lives_on(block, state)
            partner = other if state == BOTH else 1 - other * (block.state == BOTH)
            return own * partner * np.exp(-0.01 * block.times)

        def stays_widowed(self, block, state):
            own, other = self._lives_on(block, state)
            widowed = 1 - previous(other, 1.0) * (block.state == BOTH)
            return own * widowed * np.exp(-0.01 * block.times)

    names, years = ["joint_annuity", "second_death"], np.arange(21.0)
    contracts = pl.DataFrame({"product": names, "age_x": 60, "age_y": 57, "term": 20})
    models = {"": Accidents(Mortality(TABLE))}
    basis = reader_and_basis(TABLE, basis={"interest": 0.03})[1]
    found = unit_premiums(basis, models, BUILT_IN, contracts)[""]
    x, y, spared = survival("M", 60, years), survival("F", 57, years), np.exp(-0.01 * years)
    deaths = -np.diff((x + y - x * y) * spared)
    expected = [(x * y * spared)[:-1] @ 1.03 ** -years[:-1], deaths @ 1.03 ** -years[1:]]
    assert found["single_premium"].to_list() == pytest.approx(expected)


def test_rounding_birth_dates_down_unasked_is_warned_of():
    with pytest.warns(UserWarning, match='rounded down.*set age = "exact"'):
        rounded = one(options={"valuation_date": TODAY}, **BORN)
    assert rounded == one(options={"valuation_date": TODAY, "age": "last"}, **BORN)
    assert rounded["reserve"] == pytest.approx(one(age_x=70, age_y=66)["single_premium"])


def test_closing_the_table_is_warned_of_with_its_cost(recwarn):
    widow = {"product": "reversionary_annuity", "age_x": 99.0, "age_y": 100.3, "state": "only_y"}
    widow |= {"premium_term": 0, "timing": "arrears", "amount": 10_000}
    longer = one(POLAND, options=EXACT | {"extrapolate": True}, **widow)["reserve"]
    one(POLAND, options=EXACT, term=20, premium_term=1, **AGES)
    assert not recwarn
    with pytest.warns(
        UserWarning, match=rf"about \+{longer:,.0f}.*such as 'P1'.*extrapolate = true"
    ):
        assert one(POLAND, options=EXACT, **widow)["reserve"] == 0


def test_the_cost_of_closing_is_estimated_well_from_a_sample():
    rng = np.random.default_rng(0)
    ages = {f"age_{life}": rng.uniform(55, 95, 3000) for life in "xy"}
    book = pl.DataFrame({"policy_id": range(3000), "amount": rng.lognormal(9, 1, 3000), **ages})
    book = book.with_columns(product=pl.lit("last_survivor_annuity"), premium_term=0)
    with pytest.warns(UserWarning, match="closes at age 100") as caught:
        closed = jointlife.value(book, TABLE, 0.03, **EXACT)["reserve"].sum()
    cost = jointlife.value(book, TABLE, 0.03, extrapolate=True, **EXACT)["reserve"].sum() - closed
    stated = str(caught[0].message).split("about +")[1].split(", which")[0]
    assert float(stated.replace(",", "")) == pytest.approx(cost, rel=0.05)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (
            {"premium_term": 10},
            "premium_term .*held as it stands.*give issue_date or duration",
        ),
        ({"premium": 100}, "premium .*no premium is due"),
        ({"birth_x": "2027-06-01"}, "birth_x .*after the valuation date"),
        ({"death_x": "1950-01-01"}, "death_x .*before birth_x"),
        ({"age_x": 60}, "'70.75' follows from the dates, but the row says 60"),
        ({"start_date": "2030-01-01", "end_date": "2029-01-01"}, "start_date .*not before the end"),
        (
            {"start_date": "2030-01-01", "deferral": 5},
            "start_date .*disagrees with deferral, which is 5",
        ),
        ({"end_date": "2030-01-01", "term": 5}, "end_date .*disagrees with term"),
        (
            {"end_date": "2030-01-01", "guarantee_end": "2031-01-01"},
            "guarantee_end .*after the end",
        ),
        ({"guarantee": 5, "guarantee_end": "2031-01-01"}, "the date or the years, not both"),
        ({"guarantee_end": "2031-01-01", "lapse_rate": 0.1}, "cannot be combined"),
        ({"revaluation": 0.02, "deferral": 5}, "revaluation .*runs to start_date"),
        ({"issue_date": "2020-01-01", "start_date": "2019-01-01"}, "start_date .*before issue"),
        ({"current_amount": 5}, "current_amount .*beside amount"),
        ({"end_date": "2300-01-01"}, "end_date .*over 130 years"),
        ({"product": "endowment"}, "give a term or end_date"),
        ({"start_dat": "2030-01-01", "end_date": "2040-01-01"}, "close to start_date"),
    ],
)
def test_a_row_that_contradicts_itself_is_refused_by_name(policy, message):
    with pytest.raises(InputError, match=message):
        one(options=EXACT, **BORN | policy)


def test_a_release_1_file_with_a_column_like_a_new_one_is_still_read():
    with pytest.warns(UserWarning, match="'valuation' is not known, but is close to revaluation"):
        assert one(valuation=5) == one()
