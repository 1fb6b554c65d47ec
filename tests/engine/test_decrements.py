from functools import cache

import numpy as np
import polars as pl
import pytest
from jointlife.engine.assumptions.decrements import Causes, DecrementTable

from jointlife import InputError, ModelError
from tests.support import one, published_data

ASSUMPTIONS = ["uniform", "uniform_single", "constant_force"]


def table(values, given, assumption="uniform", **instants):
    values = np.atleast_2d(values)
    causes = Causes(tuple("abcd"[: values.shape[1]]), assumption, instants)
    return DecrementTable.read(causes, np.arange(len(values)), values, given)


frame_of = cache(DecrementTable.frame)


def column(found, name):
    return frame_of(found)[name].to_numpy().reshape(-1, len(found.ages)).T


@pytest.fixture
def priced(tmp_path):
    def value(text, product, model=(), **policy):
        (path := tmp_path / "table.csv").write_text(text)
        settings = {"kind": "decrement", "table": str(path), **dict(model)}
        usual = {"product": "own", "age_x": 25, "age_y": None}
        return one(settings, 1 / 0.95 - 1, options={"products": {"own": product}}, **usual | policy)

    return value


def test_uniform_in_each_single_table():
    found = table([0.00136, 1 - np.exp(-0.009)], "absolute_rates", "uniform_single")
    assert column(found, "probability")[0] == pytest.approx([0.0013539, 0.0089535], abs=5e-8)


def test_an_exit_at_an_instant(priced):
    found = table([1 / 30, 0.2], "absolute_rates", b=0.75)
    assert column(found, "probability")[0] == pytest.approx([0.0316667, 0.195], abs=5e-8)
    text, model = (
        f"age,a,b\n25,{1 / 30},0.2\n",
        {"given": "absolute_rates", "instants": {"b": 0.75}},
    )
    benefits = {"on_transition": {"active->a": 50_000, "active->b": 100_000}}
    assert priced(text, benefits, model, term=1)["single_premium"] == pytest.approx(20_029, abs=0.5)
    at_once = priced(
        text, {"on_transition": {"active->b": 1}, "claims": "immediate"}, model, term=1
    )
    assert at_once["single_premium"] == pytest.approx(0.195 * 0.95**0.75)


def test_the_textbook_formulas():
    q = np.array([0.02, 0.1, 0.05])
    for assumption in ("uniform", "constant_force"):
        assert column(table(q, "probabilities", assumption), "absolute_rate")[0] == pytest.approx(
            1 - 0.83 ** (q / 0.17)
        )
    assert column(table(q, "central_rates"), "probability")[0] == pytest.approx(q / (1 + 0.17 / 2))
    assert column(table(q, "central_rates", "constant_force"), "absolute_rate")[0] == pytest.approx(
        1 - np.exp(-q)
    )


@pytest.mark.parametrize("instants", [{}, {"b": 0.0}, {"b": 0.4, "c": 1.0}])
@pytest.mark.parametrize("assumption", ASSUMPTIONS)
def test_every_form_converts_to_every_other(assumption, instants):
    absolute = np.random.default_rng(0).uniform(0, 0.5, (20, 4))
    original = table(absolute, "absolute_rates", assumption, **instants)
    assert 1 - column(original, "probability").sum(axis=1) == pytest.approx(
        (1 - absolute).prod(axis=1)
    )
    for given, name in (("probabilities", "probability"), ("central_rates", "central_rate")):
        again = table(column(original, name), given, assumption, **instants)
        assert column(again, "absolute_rate") == pytest.approx(absolute, abs=1e-10)


@pytest.mark.parametrize("assumption", ASSUMPTIONS)
def test_the_service_table_converts_to_absolute_rates_and_back(assumption):
    counts = pl.read_csv(published_data("service_table.csv")).to_numpy()
    q = counts[:, 2:] / counts[:, 1:2]
    absolute = column(table(q, "probabilities", assumption), "absolute_rate")
    if assumption != "uniform_single":
        # Where two causes empty the table together, both absolute rates are 1 and lose the split.
        with pytest.raises(ModelError, match="two absolute rates are 1"):
            table(absolute, "absolute_rates", assumption)
        q, absolute = q[:-1], absolute[:-1]
    assert column(table(absolute, "absolute_rates", assumption), "probability") == pytest.approx(
        q, abs=1e-12
    )


def test_life_expectancy_with_one_cause_removed():
    found = table(np.tile([0.05, 0.1], (100, 1)), "central_rates", "constant_force")
    assert column(found, "expectancy")[0, 0] == pytest.approx(-np.expm1(-15) / 0.15)
    assert column(found, "expectancy_without_cause")[0] == pytest.approx(
        [-np.expm1(-10) / 0.1, -np.expm1(-5) / 0.05]
    )


def test_the_textbooks_surrender_example(priced):
    cover, terms = {"on_transition": {"active->death": 10_000}}, {"term": 3, "premium_term": 3}
    single = "x,lx,death\n25,97391,35\n26,97356,37\n27,97319,39\n"
    double = "x,lx,death,withdrawal\n25,97391,35,105\n26,97251,37,110\n27,97104,39,115\n"
    assert priced(single, cover, **terms)["annual_premium"] == pytest.approx(3.6038, abs=5e-5)
    assert priced(double, cover, **terms)["annual_premium"] == pytest.approx(3.607585, abs=5e-7)


@pytest.mark.parametrize("share", [0.6, 1.0])
def test_a_surrender_value_is_its_share_of_next_years_reserve(priced, share):
    text = "age,death,withdrawal\n" + "".join(f"{age},0.01,0.1\n" for age in range(25, 35))
    product = {
        "on_transition": {"active->death": 1},
        "maturity": {"active": 1},
        "surrender": {"withdrawal": share},
    }
    found = priced(text, product, {"given": "probabilities"}, term=10, premium_term=10, duration=4)
    reserves = [1.0]
    for _ in range(10):
        reserves.insert(
            0, 0.95 * (0.01 + (0.89 + 0.1 * share) * reserves[0]) - found["annual_premium"]
        )
    assert (reserves[0], reserves[4]) == pytest.approx((0, found["reserve"]), abs=1e-12)


@pytest.mark.parametrize(
    ("text", "given", "policy", "message"),
    [
        ("age,a,b\n25,0.6,0.5\n", "probabilities", {"term": 1}, "line 2.*sum to 1.1"),
        ("age,lx,a\n25,100,10\n26,70,10\n", "counts", {"term": 1}, "line 3.*less its exits"),
        ("age,a\n25,0.1\n", "probabilities", {"term": 2}, "runs past age 26"),
        ("age,a\n25,0.1\n", "probabilities", {}, "cannot run for life"),
    ],
)
def test_impossible_tables_and_terms_are_refused(priced, text, given, policy, message):
    with pytest.raises(InputError, match=message):
        priced(text, {"on_transition": {"active->a": 1}}, {"given": given}, **policy)
