"""A fit says when its lifetimes lack deaths, and when its search stopped short."""

import warnings

import polars as pl
import pytest
from jointlife.engine.estimation import estimate
from jointlife.warehouse.presentation.verdicts import of_ranking

import jointlife
from tests import couples
from tests.couples import OBSERVED
from tests.support import TABLE, published_data

BOOK = couples.in_force(couples.MARKOV, 400)
AFTER_X = (pl.col("death_y") > pl.col("death_x")).fill_null(False)
FRANK = {"families": ["frank"], "orientations": ["survival"]}


def missing(fit, *arguments, **options):
    """What the call says of missing deaths."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*arguments, **options)
    return "".join(str(w.message) for w in caught if "seem to be missing" in str(w.message))


@pytest.mark.parametrize(
    ("recorded", "said"),
    [
        ({"death_y": None}, "have 0 deaths of y, where"),
        ({"death_x": None}, "have 0 deaths of x, where"),
        ({"death_x": None, "death_y": None}, "and 0 of x"),
        ({"death_y": pl.when(AFTER_X).then("death_y")}, "0 deaths of y while x lived"),
        ({"death_y": pl.when(~AFTER_X).then("death_y")}, "0 deaths of y after x died"),
        ({"death_y": pl.when(pl.int_range(pl.len()) % 5 == 0).then("death_y")}, "deaths of y"),
    ],
)
def test_deaths_that_were_not_recorded_are_a_warning(recorded, said):
    book = BOOK.with_columns(**recorded)
    assert said in missing(jointlife.experience, book, couples.TABLE, **OBSERVED)


def test_the_warning_gives_the_deaths_that_gompertzs_law_expects():
    lives = couples.records(couples.INDEPENDENT, 300)
    lives = lives.with_columns(dead_y=False, age_y=pl.col("entry_age_y") + 10)
    entry, last = (
        lives.select(f"{age}_x", f"{age}_y").to_numpy().T for age in ("entry_age", "age")
    )
    expected = (couples.hazard(last) - couples.hazard(entry))[1].sum()
    said = missing(jointlife.experience, lives, couples.TABLE)
    assert f"0 deaths of y, where the basis expects {expected:.0f}," in said


def test_a_fit_with_no_life_table_warns_too():
    never = BOOK.with_columns(death_y=None)
    assert "typical life table" in missing(jointlife.fit_copula, never, **FRANK, **OBSERVED)


@pytest.mark.parametrize(
    ("truth", "size"), [(couples.FADING, 12), (couples.MARKOV, 60), (6.0, 2000)]
)
def test_small_samples_and_strong_dependence_are_not_doubted(truth, size):
    assert not missing(jointlife.experience, couples.records(truth, size), couples.TABLE)


def test_annuitants_are_not_doubted_on_a_populations_table():
    assert not missing(jointlife.experience, published_data("canadian_couples.csv"), TABLE)


def test_searches_that_stop_short_say_so(monkeypatch):
    lives = couples.records(couples.MARKOV, 400)
    monkeypatch.setattr(estimate, "_MOST_STEPS", 1)
    with pytest.warns(UserWarning, match="ranking is in doubt"):
        ranking = jointlife.rank_models(lives, folds=2, **FRANK)
    assert set(ranking["verdict"]) == {"did not converge"}
    said = " ".join(of_ranking(ranking, pl.DataFrame()))
    assert "did not converge for" in said and "is clear" not in said
    with pytest.warns(UserWarning, match="did not converge for independence, frank"):
        jointlife.fit_copula(lives, **FRANK)
