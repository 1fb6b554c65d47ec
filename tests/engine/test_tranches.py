"""A member's tranches: one risk, and one charge for the expenses of a member."""

import warnings

import numpy as np
import pytest

import jointlife
from jointlife.api import valuing
from tests import paths
from tests.engine.support import basis_and_book, member_deviations
from tests.support import TABLE, alive, policies

EXACT = {"age": "exact", "valuation_date": paths.TODAY}
MODELS = {name: paths.MODELS[name] for name in ("frank", "markov")}
PENSION = {"product": "life_annuity", "age_x": 70, "age_y": None, "premium_term": 0}


def members(rng, count):
    """Each has three tranches, issued together, with products and terms of their own."""
    drawn = []
    while len(drawn) < count:
        first, *others = cases = [paths.issued(rng) for _ in range(3)]
        # The same guarantee may begin for several, and the rest may lapse.
        starts = {case.policy.start for case in cases if case.policy.guarantee} - {0}
        lapse_beside_guarantee = starts and any(case.policy.lapse for case in cases)
        if (
            len(starts) > 1
            or lapse_beside_guarantee
            or min(c.policy.end for c in cases) <= first.now
        ):
            continue
        for case in cases:
            case.policy.age_x, case.policy.age_y = first.policy.age_x, first.policy.age_y
            case.policy.lapse *= rng.choice([1, 2])
            if any(each.policy.claims for each in cases):  # or the deviation is approximate
                case.policy.period = first.policy.period
                case.product["frequency"] = first.product["frequency"]
            case.row |= {name: first.row[name] for name in ("age_x", "age_y", "issue_date")}
            case.row |= {"member_id": f"M{len(drawn)}", "lapse_rate": case.policy.lapse}
            case.row |= dict.fromkeys(("state", "death_year", "death_x", "death_y"))
            case.product["expenses"], case.now = {"maintenance_per_member": 0.1}, first.now
        drawn.append([first, *others])
    return drawn


def upkeep(tranches, chance):
    """At issue: charged once a year on each path, for the tranche that is likeliest to be left."""
    by_month = {}
    for policy in tranches:
        for month, is_past, amount in policy.expenses():
            value = policy.worth([(month, is_past, amount)], 0)
            by_month[month] = np.maximum(by_month.get(month, 0), value)
    return chance @ sum(by_month.values())


def check_members(seed, count=4):
    drawn = members(np.random.default_rng(seed), count)
    book, products = paths.book_of([case for cases in drawn for case in cases])
    arguments, options = (paths.TABLE, paths.INTEREST, MODELS), {"products": products} | EXACT
    deviations = member_deviations(*basis_and_book(book, *arguments, **options))
    values = jointlife.value(book, *arguments, **options)
    for model, found in zip(MODELS, deviations, strict=True):
        for number, cases in enumerate(drawn):
            rows, now = values.filter(model=model).slice(3 * number, 3), cases[0].now
            tranches = [case.policy for case in cases]
            chance = paths.chances(model, tranches[0].age_x, tranches[0].age_y)
            loading = rows["gross_premium"] - rows["annual_premium"]
            annuities = [chance @ policy.worth(policy.premiums(), 0) for policy in tranches]
            assert loading @ annuities == pytest.approx(upkeep(tranches, chance), abs=1e-6), cases

            chance = chance * (paths.state_at(now) == 0)
            expected = paths.deviation(tranches, rows["annual_premium"], chance / chance.sum(), now)
            assert found[3 * number] == pytest.approx(expected, abs=1e-5), cases


def test_random_members_against_every_path_and_lapse():
    check_members(seed=0)


def test_a_chance_of_lapse_does_not_part_two_tranches():
    rows = [{"member_id": "A"}] * 2 + [{"member_id": "B", "lapse_rate": 1e-9}] * 2
    rows += [{"member_id": "C"}, {"member_id": "C", "lapse_rate": 1e-9}]
    found = member_deviations(*basis_and_book(policies(*rows, **PENSION), TABLE, 0.0, None))[0]
    dies = -np.diff(alive("M", 70, np.arange(32)))
    paid = 2 * np.arange(1, 32)
    deviation = np.sqrt(dies @ paid**2 - (dies @ paid) ** 2)
    np.testing.assert_allclose(found, [deviation, 0] * 3, rtol=1e-6)


def test_a_member_is_charged_once_whatever_the_order_and_the_batches(monkeypatch):
    monkeypatch.setattr(valuing, "_SMALLEST_BATCH", 1)
    rows = [{"member_id": "A", "term": 5}, {"member_id": "B"}, {}, {}]
    rows += [{"member_id": "B", "term": 5}, {"member_id": "A", "deferral": 10}]
    book, costs = policies(*rows, **PENSION), {"maintenance_per_member": 50, "inflation": 0.02}
    years = np.arange(31)
    each = 50 * alive("M", 70, years) * (1.02 / 1.03) ** years
    values = jointlife.value(book, TABLE, 0.03, expenses=costs)
    whole, first = each.sum(), each[:5].sum()
    np.testing.assert_allclose(
        values["gross_reserve"] - values["reserve"], [first, whole, whole, whole, 0, whole - first]
    )
    flows = jointlife.cashflows(book, TABLE, 0.03, expenses=costs).sort("period")
    np.testing.assert_allclose(flows["expenses"], 4 * each * 1.03**years)


def test_a_member_is_acquired_with_the_first_issue():
    rows = [{"member_id": "A"}, {"member_id": "A", "duration": 3, "age_x": 57, "age_y": 54}]
    book = policies(*rows, {"member_id": "B"}, {"member_id": "B"}, duration=0)
    values = jointlife.value(book, TABLE, 0.03, expenses={"acquisition_per_member": 7})
    np.testing.assert_allclose(values["gross_premium"] - values["annual_premium"], [0, 7, 7, 0])


@pytest.mark.parametrize("expense", ["maintenance", "acquisition"])
def test_a_fixed_expense_on_several_tranches_is_a_warning(expense):
    book, costs = policies(*[{"member_id": member} for member in "AAAB"]), {f"{expense}_fixed": 1}
    with pytest.warns(match=f"3 policies share a member_id.*{expense}_per_member"):
        values = jointlife.value(book, TABLE, 0.03, expenses=costs)
    assert values["gross_premium"].n_unique() == 1
    with warnings.catch_warnings(record=True) as raised:
        jointlife.value(book, TABLE, 0.03, expenses=costs | {f"{expense}_per_member": 0})
    assert not [warning for warning in raised if "member_id" in str(warning.message)]


def test_tranches_that_different_models_value_are_a_warning():
    book = policies({"member_id": "A"}, {"member_id": "A", "product": "rider"})
    products = {"rider": {"extends": "first_death", "models": ["frank"]}}
    with pytest.warns(match="2 policies share a member_id with a tranche that other models value"):
        jointlife.value(
            book, TABLE, 0.03, MODELS, products=products, expenses={"maintenance_per_member": 1}
        )
