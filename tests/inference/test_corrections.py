"""Draws on a stand-in for the likelihood, and Laplace's, are corrected to the exact posterior."""

import os
import signal
import threading

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numba.core import event
from scipy import special, stats

import pymc_ms as ms
from pymc_ms.inference._correction import Correction
from pymc_ms.inference.mcmc import _direct, _runs
from pymc_ms.inference.mcmc._corrected import Corrector
from pymc_ms.inference.mcmc._log_prior import log_prior
from pymc_ms.inference.mcmc._surrogate import surrogate

from support import frame_of
from weibull_paths import illness_death, simulate

QUIET = {"random_seed": 1, "progressbar": False}
short_run = pytest.mark.filterwarnings("ignore::pymc_ms.FitWarning")
LAWS = {(0, 1): (1.4, 2.0), (1, 0): (0.8, 2.5), (1, 2): (1.0, 5.0)}
CYCLIC = ms.Panel(simulate(LAWS, range(5), 90, np.random.default_rng(1), exact=[2]), exact=[2])
PRIOR = stats.norm([0.0, 1.0], [0.4, 1.0])


@pytest.fixture(scope="module")
def model():
    """With two free coefficients, so that a grid gives the posterior."""
    transitions = {
        (0, 1): ms.Weibull(scale=2),
        (1, 0): ms.Weibull(0.8),
        (1, 2): ms.Exponential(0.2),
    }
    priors = {"0->1*": pm.Normal.dist(0, 0.4), "1->0*": pm.Normal.dist(1, 1)}
    return ms.Model(transitions, CYCLIC, priors=priors)


@pytest.fixture(scope="module")
def grid(model):
    """The posterior's means and sds."""
    mode = model.fit_map(starts=1)
    axis = np.linspace(-4.5, 5.5, 13)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    points = mode.estimates.to_numpy() + points @ np.linalg.cholesky(mode.cov).T
    weights = special.softmax([model.loglik(p) + PRIOR.logpdf(p).sum() for p in points])
    return weights @ points, np.sqrt(weights @ (points - weights @ points) ** 2)


def assert_posterior(fit, grid, within=0.1):
    table = fit.summary()
    np.testing.assert_allclose((table["estimate"] - grid[0]) / grid[1], 0, atol=within)
    np.testing.assert_allclose(table["sd"], grid[1], rtol=within)


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(**QUIET)


@pytest.mark.slow
def test_a_cyclic_posterior_against_a_grid(model, fit, grid, tmp_path):
    assert fit.converged
    assert fit.pareto_k < 0.7
    assert fit.quadrature_error < 1e-3
    assert_posterior(fit, grid)
    for draw in (0, 200):
        exact = model.loglik(fit._fitted.draws[1, draw], pointwise=True)
        assert np.abs(fit.idata.log_likelihood["panel"][1, draw] - exact).sum() < 2e-3
    fit.save(tmp_path / "fit.nc")
    again = ms.load(tmp_path / "fit.nc")
    assert again.pareto_k == fit.pareto_k
    assert again.summary().equals(fit.summary())


def tilted(monkeypatch, *shifts):
    """Make each attempt's stand-in wrong, by so many sds of the first coefficient."""
    tried = []

    def wrong(objective, pilot, attempt, draws):
        moving = surrogate(objective, pilot, 0, None)
        tried.append(attempt)
        tilt = np.linalg.inv(pilot.root @ pilot.root.T)[0] * np.linalg.norm(pilot.root[0])
        return moving._replace(slope=moving.slope + shifts[attempt] * tilt)

    monkeypatch.setattr(_runs, "surrogate", wrong)
    return tried


@pytest.mark.slow
def test_a_poor_stand_in_is_replaced_and_a_fair_one_is_corrected(model, fit, grid, monkeypatch):
    tried = tilted(monkeypatch, 4.0, 0.6)
    biased = model.sample(800, **QUIET)
    assert tried == [0, 1]
    assert_posterior(biased, grid, 0.12)
    draws = biased._fitted.draws[..., 0]
    assert (np.diff(draws) == 0).mean() > (np.diff(fit._fitted.draws[..., 0]) == 0).mean() + 0.1
    assert biased.summary()["ess_bulk"].iloc[0] == pytest.approx(az.ess(draws))


def test_a_draw_at_which_the_rule_fails_gets_its_own(model, fit, monkeypatch):
    draws, usual = fit._fitted.draws[:, :25].copy(), Corrector._both
    draws[2, 7] += 0.01

    def failing(self, draw):
        return usual(self, draw) + np.eye(91)[5] * 9 * np.array_equal(draw, draws[2, 7])

    monkeypatch.setattr(Corrector, "_both", failing)
    moving = surrogate(model._local, model._prepared_sampler(False).pilot, 0, None)
    correction, pointwise = Corrector(model._local, moving, False).correct(draws)
    assert correction.efficiency > 0.8
    assert pointwise[2, 7].sum() == pytest.approx(model.loglik(draws[2, 7]), abs=2e-3)


def test_weights_are_smoothed_and_judged():
    normal = np.random.default_rng(0).standard_normal((4, 2500))
    shifted = Correction.of(0.5 * normal)
    assert (shifted.weights * normal).sum() == pytest.approx(0.5, abs=0.03)
    assert shifted.efficiency == pytest.approx(np.exp(-0.25), rel=0.03)
    assert not shifted.is_poor(0.5)
    pareto = -0.9 * np.log((np.arange(10_000) + 0.5) / 10_000)
    assert Correction.of(pareto).pareto_k == pytest.approx(0.9, abs=0.05)


def test_the_chains_density_has_its_gradient(model):
    sampler = model._prepared_sampler(False)
    moving, point = surrogate(model._local, sampler.pilot, 0, None), np.array([0.3, -0.5])
    assert len(moving.objective.weights) < 30
    value = lambda at: _direct.log_density(sampler.space, moving, at)  # noqa: E731
    differences = [(value(point + s)[0] - value(point - s)[0]) / 2e-5 for s in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(value(point)[1], differences, rtol=1e-6)


@pytest.mark.parametrize(
    ("prior", "back"),
    [
        (pm.Normal.dist(0, 0.5), [(1, 0)]),
        pytest.param(pm.StudentT.dist(4, mu=0, sigma=0.5), [], marks=pytest.mark.slow),
    ],
)
def test_the_chains_density_is_that_of_the_pymc_model(prior, back):
    """Up to the volume of the coordinates, which is measured by differences."""
    transitions = dict.fromkeys([(0, 1), (0, 2), (1, 2)], ms.Weibull(ph="x"))
    transitions |= dict.fromkeys(back, ms.Exponential())
    model = ms.Model(transitions, ms.Panel(illness_death(50, 1), exact=[2]), priors={"*[x]": prior})
    sampler, gaps = model._prepared_sampler(False), []
    space = sampler.space
    for point in np.random.default_rng(0).normal(size=(3, space.size)):
        steps = 1e-5 * np.eye(space.size)
        slopes = [
            (space.coefficients(point + s) - space.coefficients(point - s)) / 2e-5 for s in steps
        ]
        terms = log_prior(sampler.priors_alone, space.posterior(point[None, None]))
        expected = model.loglik(space.coefficients(point)) + terms.to_dataarray().sum().item()
        found = _direct.log_density(space, sampler.exact, point)[0]
        gaps.append(found - expected - np.linalg.slogdet(slopes)[1])
    assert np.ptp(gaps) < 5e-3
    values = [_direct.log_density(space, sampler.exact, point + s)[0] for s in (*steps, *-steps)]
    differences = np.subtract(*np.split(np.array(values), 2)) / 2e-5
    gradient = _direct.log_density(space, sampler.exact, point)[1]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@short_run
@pytest.mark.parametrize("formula", ["x", "x + (1 | centre)"])
def test_a_known_structure_on_new_data_compiles_nothing(formula):
    def sample(seed, size):
        rows = illness_death(size, seed)
        panel = ms.Panel(
            rows.assign(centre=rows["subject"] % 4, time=seed * rows["time"]), exact=[2]
        )
        transitions = {
            (0, 1): ms.Weibull(ph=formula),
            (0, 2): ms.Exponential(),
            (1, 2): ms.Exponential(),
        }
        priors = {"*[x]": pm.Laplace.dist(0, 0.3 * seed)} if "|" in formula else {}
        return ms.Model(transitions, panel, priors=priors).sample(10, tune=20, **QUIET)

    sample(1, 60)
    with event.install_recorder("numba:compile") as compilations:
        assert np.isfinite(sample(3, 90).estimates).all()
    assert not compilations.buffer


def test_ctrl_c_keeps_the_draws_so_far_and_corrects_them(model, monkeypatch, request):
    # A shell starts a background job with Ctrl-C ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    density, calls = _direct.log_density, iter(range(10**9))

    def interrupting(*arguments):
        if next(calls) == 3000:
            threading.Thread(target=os.kill, args=(os.getpid(), signal.SIGINT)).start()
        return density(*arguments)

    monkeypatch.setattr(_direct, "log_density", interrupting)
    with pytest.warns(ms.FitWarning) as caught:
        fit = model.sample(100_000, chains=2, tune=50, **QUIET)
    assert any("was interrupted" in str(warning.message) for warning in caught)
    assert (
        100 < fit.idata.posterior.sizes["draw"] == fit.idata.log_likelihood.sizes["draw"] < 10_000
    )
    assert fit.pareto_k is not None


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_numpyro(model, grid):
    fit = model.sample(600, chains=2, tune=150, nuts_sampler="numpyro", **QUIET)
    assert fit.idata.sample_stats["diverging"].shape == (2, 600)
    assert_posterior(fit, grid, 0.15)


@short_run
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_blackjax_against_a_conjugate_posterior():
    model = survival_model(ms.natural(pm.Gamma.dist(1, 2)))
    row = model.sample(200, tune=100, chains=2, nuts_sampler="blackjax", **QUIET).summary().iloc[0]
    assert row["estimate"] == pytest.approx(special.digamma(4) - np.log(6.1), abs=0.15)
    assert row["sd"] == pytest.approx(special.polygamma(1, 4) ** 0.5, rel=0.2)


def test_jax_has_the_exact_gradient(model):
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    pymc = model.pymc_model
    point = {name: value + 0.3 for name, value in pymc.initial_point().items()}
    values = [point[variable.name] for variable in pymc.value_vars]
    found = jax.jit(jax.grad(get_jaxified_logp(pymc)))(values)
    expected = pymc.compile_dlogp(mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(np.concatenate(found), expected, rtol=1e-10)


@pytest.mark.slow
def test_importance_sampling_against_a_grid(model, grid):
    fit = model.fit_map(starts=1, importance=2000)
    assert fit.converged
    assert fit.pareto_k < 0.7
    assert_posterior(fit, grid, 0.06)
    assert fit.loglik == pytest.approx(model.loglik(fit.estimates), abs=2e-3)


def survival_model(priors):
    panel = ms.Panel(frame_of(*([(0, "a"), (t, "b")] for t in (0.2, 0.9, 3))), exact=["b"])
    return ms.Model({("a", "b"): ms.Exponential()}, panel, priors={"*": priors})


def test_importance_sampling_gives_a_skewed_conjugate_posterior(tmp_path):
    fit = survival_model(ms.natural(pm.Gamma.dist(1, 2))).fit_map(importance=20_000)
    exact, row = stats.gamma(4, scale=1 / 6.1), fit.summary().iloc[0]
    assert row["estimate"] == pytest.approx(special.digamma(4) - np.log(6.1), abs=0.02)
    np.testing.assert_allclose(
        row[["lower", "upper"]], np.log(exact.ppf([0.025, 0.975])), atol=0.06
    )
    assert fit.survival(2).estimate.item() == pytest.approx((6.1 / 8.1) ** 4, abs=0.01)
    fit.save(tmp_path / "fit.nc")
    assert repr(ms.load(tmp_path / "fit.nc")) == repr(fit)


def test_importance_sampling_under_a_robust_mixture():
    rows = frame_of(*([(0, "a"), (t, "b")] for t in np.linspace(0.1, 8, 60)))
    earlier = ms.Model({("a", "b"): ms.Exponential()}, ms.Panel(rows, exact=["b"])).fit_ml()
    model = survival_model(ms.borrow(earlier, robust=0.5))
    values, scaling = np.linspace(-8, 4, 4001), model._study.scaling
    prior = stats.norm.pdf(values, earlier.estimates.item(), earlier.cov.iloc[0, 0] ** 0.5)
    prior += stats.norm.pdf(values, scaling.prior_mean[0], scaling.prior_sd[0])
    weights = special.softmax(3 * values - 4.1 * np.exp(values) + np.log(prior))
    assert model.fit_map(importance=True).estimates.item() == pytest.approx(
        weights @ values, abs=0.04
    )


@short_run
def test_importance_sampling_says_when_it_did_not_suffice():
    rows = illness_death(25, seed=1)
    transitions = dict.fromkeys([(0, 1), (0, 2), (1, 2)], ms.GenWeibull(scale="x"))
    model = ms.Model(transitions, ms.Panel(rows, exact=[2]), priors={"*": pm.Cauchy.dist(0, 1)})
    with pytest.warns(ms.FitWarning, match="did not suffice.*use sample"):
        assert not model.fit_map(starts=1, importance=400).converged
    with pytest.raises(ms.ModelError, match="importance="):
        model.fit_map(importance="yes")
