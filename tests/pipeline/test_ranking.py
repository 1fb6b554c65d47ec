"""The ranking of the models, on real couples and on books whose true model is known."""

import json

import polars as pl
import pytest
from jointlife.engine.estimation.copula_fit import candidates_of
from jointlife.engine.estimation.ranking import BEHIND

import jointlife
from tests import couples
from tests.support import published_data

# Family and orientation: estimate, log-likelihood, AIC, behind the best with its error, and the
# widowed deaths expected by time since bereavement.
CANADIAN = {
    ("independent", None): ([], -8258.94, 16527.9, 50.3, 13.1, [12, 11, 18, 21]),
    ("gumbel", "survival"): ([1.397], -8234.46, 16480.9, 26.8, 9.7, [20, 18, 29, 36]),
    ("clayton", "distribution"): ([0.701], -8233.70, 16479.4, 25.7, 10.2, [19, 18, 29, 34]),
    ("frank", "survival"): ([2.890], -8230.45, 16472.9, 23.6, 9.2, [21, 20, 31, 38]),
    ("markov", None): ([1.033, 2.340], -8211.60, 16437.2, 7.6, 6.5, [29, 26, 41, 49]),
    ("bereavement", None): (
        [0.510, 1.927, 17, 13.2, 11.8],
        -8192.74,
        16405.5,
        0,
        0,
        [49, 22, 34, 40],
    ),
}


@pytest.fixture
def no_test_by_age_gap(monkeypatch):
    """It is a further fit after the ranking, and has its own test below."""
    monkeypatch.setattr(
        "jointlife.engine.estimation.ranking._by_age_gap", lambda *_: pl.DataFrame()
    )


@pytest.mark.usefixtures("no_test_by_age_gap")
def test_the_canadian_couples(project, monkeypatch):
    # A configuration can only ask for each family in the same orientations.
    monkeypatch.setattr(
        "jointlife.engine.estimation.ranking.candidates_of",
        lambda options: [
            each
            for each in candidates_of(options)
            if (each.family, each.orientation) in CANADIAN or each.family == "independence"
        ],
    )
    sql = project.configure(
        "[fit.compare]\n[fit.copula]\nfamilies = ['gumbel', 'clayton', 'frank']\n"
        "[fit.markov]\nsource = 'couples'\n[models.independent]\nkind = 'independent'",
        lifetimes={"path": published_data("canadian_couples.csv"), "duplicates": "merge"},
    ).computed("markov_fits", "model_ranking")
    assert sql("SELECT count(*) FROM lifetimes").item() == 12_360
    shocks = sql("SELECT deaths, exposure FROM markov_fits WHERE parameter = 'common_shock'")
    assert shocks.row(0) == pytest.approx((55, 50_500.13), abs=0.005)
    ranking = sql("SELECT coalesce(family, kind) AS name, * FROM model_ranking")
    deaths = sql("SELECT coalesce(family, kind) AS name, * FROM ranking_deaths")
    for (name, orientation), (estimates, loglik, *figures, expected) in CANADIAN.items():
        is_model = (pl.col("name") == name) & pl.col("orientation").eq_missing(orientation)
        row = ranking.filter(is_model).row(0, named=True)
        fitted = list(json.loads(row["estimates"]).values())[:-4]
        assert fitted == pytest.approx(estimates, rel=5e-3)
        assert row["loglik"] == pytest.approx(loglik, abs=0.006)
        assert [row["aic"], row["behind_best"], row["behind_best_se"]] == pytest.approx(
            figures, abs=0.06
        )
        assert deaths.filter(is_model)["expected"].to_list() == pytest.approx(expected, abs=0.6)
        assert deaths.filter(is_model)["actual"].to_list() == [53, 20, 37, 33]
    assert ranking["heldout_loglik"].max() == pytest.approx(-8213.33, abs=0.01)
    assert set(ranking.filter(pl.col("verdict") != BEHIND)["kind"]) == {"bereavement", "markov"}


@pytest.mark.usefixtures("no_test_by_age_gap")
@pytest.mark.parametrize(
    ("truth", "size", "kind", "ruled_out"),
    [
        (couples.INDEPENDENT, 10_000, "independent", set()),
        (1.0, 5000, "copula", {"independent", "markov", "bereavement"}),
        (couples.MARKOV, 5000, "markov", {"independent", "copula"}),
        # Bereavement is the truth in docs/own_dependence.md, whose verdicts are tested there.
    ],
)
def test_the_true_kind_is_found_or_cannot_be_told_from_the_best(truth, size, kind, ruled_out):
    ranking = jointlife.rank_models(
        couples.records(truth, size), folds=2, families=["clayton"], orientations=["survival"]
    )
    assert set(ranking.filter(verdict=BEHIND)["kind"]) == ruled_out
    assert ranking.filter(kind=kind)["aic"].item() < ranking["aic"].min() + 4


def test_theta_is_tested_against_the_age_gap(project):
    strong, weak = (couples.records(theta, 3500, seed) for seed, theta in enumerate([1.5, 0.3]))
    is_close = pl.col("entry_age_x") - pl.col("entry_age_y") < 3
    fit = "[fit.compare]\nfolds = 2\n[fit.copula]\nfamilies = ['clayton']\n"
    fit += "orientations = ['survival']"
    mixed = pl.concat([strong.filter(is_close), weak.filter(~is_close)])
    sql = project.configure(fit, lifetimes=mixed).computed("model_ranking")
    test = sql("FROM age_gap_test ORDER BY gap_from")
    assert test["p_value"][0] < 1e-4
    errors = (test["theta"][::2] - pl.Series([1.5, 0.3])) / test["std_error"][::2]
    assert (abs(errors.to_numpy()) < 3).all()
