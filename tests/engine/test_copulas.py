"""Each family against its generator, evaluated with hundreds of digits."""

import mpmath as mp
import numpy as np
import pytest
from jointlife.engine.copulas import FAMILIES, Copula
from jointlife.engine.core.errors import ModelError
from scipy import integrate, special, stats

FORMULAS = {
    "clayton": lambda t, u, v: max(u**-t + v**-t - 1, 0) ** (-1 / t),
    "gumbel": lambda t, u, v: mp.exp(-(((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t))),
    "frank": lambda t, u, v: -mp.log(1 + mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t,
    "amh": lambda t, u, v: u * v / (1 - t * (1 - u) * (1 - v)),
    "joe": lambda t, u, v: 1 - ((1 - u) ** t + (1 - v) ** t - ((1 - u) * (1 - v)) ** t) ** (1 / t),
}
THETAS = {
    "clayton": (-0.4, 1e-9, 0.37, 30),
    "gumbel": (1.001, 1.5, 20),
    "frank": (-40, -1e-7, 3, 80),
    "amh": (-1, 0.5, 1),
    "joe": (1.01, 2, 25),
}
MEMBERS = [(name, theta) for name, thetas in THETAS.items() for theta in thetas]
MODERATE = [
    *(Copula(name, theta) for name, theta in [("clayton", -0.4), ("clayton", 2), ("gumbel", 1.8)]),
    *(Copula(name, theta) for name, theta in [("frank", -5), ("amh", 0.8), ("gaussian", -0.6)]),
    Copula("joe", 2, "survival"),
    Copula("student", 0.5, df=4),
]


def exact(name, theta, orientation):
    def joint(a, b):
        a, b, formula = mp.mpf(a), mp.mpf(b), FORMULAS[name]
        if orientation == "survival":
            return formula(mp.mpf(theta), a, b)
        return a + b - 1 + formula(mp.mpf(theta), 1 - a, 1 - b)

    return joint


@pytest.mark.parametrize("orientation", ["distribution", "survival"])
@pytest.mark.parametrize(("name", "theta"), MEMBERS)
def test_joint_survival_keeps_relative_accuracy_at_the_oldest_ages(name, theta, orientation):
    points = [1e-9, 1e-4, 0.03, 0.5, 0.97, 1 - 1e-7]
    with mp.workdps(300):
        joint = exact(name, theta, orientation)
        expected = [[float(joint(a, b)) for b in points] for a in points]
    found = Copula(name, theta, orientation).joint_survival(np.c_[points], np.array(points))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-200)


@pytest.mark.parametrize("orientation", ["distribution", "survival"])
@pytest.mark.parametrize(("name", "theta"), MEMBERS)
def test_derivatives_are_those_of_the_formula(name, theta, orientation):
    copula, joint = Copula(name, theta, orientation), exact(name, theta, orientation)
    for a, b in [(0.3, 0.35), (0.6, 0.55), (0.7, 0.8)]:
        with mp.workdps(80):
            slope, density = (float(mp.diff(joint, (a, b), order)) for order in ((1, 0), (1, 1)))
        point = np.array([a]), np.array([b])
        assert np.exp(copula.log_conditional(*point)) == pytest.approx(slope, rel=1e-7, abs=1e-14)
        assert np.exp(copula.log_density(*point)) == pytest.approx(density, rel=1e-7)


@pytest.mark.parametrize("df", [None, 2.5, 30])
@pytest.mark.parametrize("rho", [-0.99, -0.4, 0.0, 0.3, 0.99])
def test_elliptical_cdf_is_the_integral_of_its_conditional(rho, df):
    margin = stats.norm() if df is None else stats.t(df)
    copula = Copula("gaussian" if df is None else "student", rho, df=df)
    for a, b in [(1e-5, 1e-4), (0.02, 0.6), (0.5, 0.5), (0.45, 0.56), (0.9, 0.999)]:
        y = margin.ppf(b)

        def density(x, y=y):
            score = (y - rho * x) / np.sqrt(1 - rho**2)
            if df is None:
                return np.exp(-x * x / 2) / np.sqrt(2 * np.pi) * special.ndtr(score)
            at_x = (1 + x * x / df) ** (-(df + 1) / 2) / np.sqrt(df) / special.beta(0.5, df / 2)
            return at_x * special.stdtr(df + 1, score * np.sqrt((df + 1) / (df + x * x)))

        expected = integrate.quad(density, -np.inf, margin.ppf(a), epsabs=0, epsrel=1e-8)[0]
        found = copula.joint_survival(np.array([a]), np.array([b]))
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-30)


@pytest.mark.parametrize("copula", MODERATE, ids=str)
def test_samples_have_the_copulas_distribution_and_rank_correlations(copula):
    a, b = copula.sample(40_000, np.random.default_rng(1))
    assert np.mean((a < 0.3) & (b < 0.6)) == pytest.approx(
        copula.joint_survival(np.array(0.3), np.array(0.6)), abs=0.007
    )
    assert stats.kendalltau(a, b).statistic == pytest.approx(copula.tau(), abs=0.01)
    assert stats.spearmanr(a, b).statistic == pytest.approx(copula.rho(), abs=0.015)
    t = (np.arange(2000) + 0.5) / 2000
    assert 3 - 4 * copula.member.kendall_function(t).mean() == pytest.approx(copula.tau(), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "theta"), [("clayton", 0.371), ("gumbel", 1.185), ("frank", 1.436), ("amh", 0.588)]
)
def test_inverting_tau_gives_the_printed_parameters(name, theta):
    assert FAMILIES[name].from_tau(0.1564) == pytest.approx(theta, abs=6e-4)


@pytest.mark.parametrize("orientation", ["distribution", "survival"])
@pytest.mark.parametrize(
    ("name", "theta", "limit"),
    [
        ("frank", 1e-15, 0.25),
        ("frank", 80, 0.5),
        ("frank", 1e4, 0.5),
        ("frank", -1e4, 0),
        ("clayton", 1e4, 0.5),
        ("gumbel", 3000, 0.5),
        ("joe", 3000, 0.5),
        ("clayton", -1, 0),
    ],
)
def test_extreme_parameters_reach_their_limits(name, theta, limit, orientation):
    half = np.array(0.5)
    assert Copula(name, theta, orientation).joint_survival(half, half) == pytest.approx(
        limit, abs=0.009
    )


def test_log_densities_stay_finite_at_the_edges():
    near = np.array([1e-10, 1 - 1e-10])
    assert np.isfinite(Copula("gumbel", 60, "survival").log_density(near[:, None], near)).all()
    edge = np.array([0.0, 0.4, 1.0])
    assert np.isfinite(Copula("frank", -30).log_density(edge[:, None], edge)).all()


def test_joe_samples_stay_inside_the_square():
    sample = np.array(Copula("joe", 10).sample(50_000, np.random.default_rng(2)))
    assert sample.min() > 0 and sample.max() < 1


def test_a_parameter_outside_its_family_is_refused():
    with pytest.raises(ModelError, match="outside the range of gumbel"):
        Copula("gumbel", 0.5)
