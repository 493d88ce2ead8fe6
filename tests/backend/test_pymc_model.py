import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ms as ms
from pymc_ms.backend._op import LikelihoodOp, pack_inputs

from weibull_paths import illness_death

FRAME = illness_death(120, seed=5)
PANEL = ms.Panel(FRAME.assign(year=2000 + 5 * FRAME["x"]), exact=[2])
TRANSITIONS = {
    (0, 1): ms.Weibull(ph="year"),
    (0, 2): ms.Exponential(),
    (1, 2): ms.Weibull(shape=0.8, scale="x"),
}
PRIORS = {"1->2.log_scale[x]": pm.Normal.dist(-0.2, 0.4)}


@pytest.fixture(scope="module")
def model():
    return ms.Model(TRANSITIONS, PANEL, priors=PRIORS)


@pytest.fixture(scope="module")
def mode(model):
    return model.fit_map()


@pytest.fixture(scope="module")
def logp_and_gradient(model):
    plain = model.pymc_model
    return plain.compile_fn([plain.logp(), plain.dlogp()], inputs=plain.value_vars, mode="NUMBA")


def as_vector(model, by_block):
    blocks = dict.fromkeys(name.split("[")[0] for name in model.coefficients)
    return np.concatenate([np.ravel(by_block[block]) for block in blocks])


def test_one_labelled_variable_for_each_parameter(model):
    plain = model.pymc_model
    labels = [
        f"{variable.name}[{term}]"
        for variable in plain.free_RVs
        for term in plain.coords[plain.named_vars_to_dims[variable.name][0]]
    ]
    assert sorted(labels) == sorted(model.coefficients)
    assert not plain.potentials
    assert not plain.deterministics


def test_value_and_gradient_come_from_one_call(logp_and_gradient):
    nodes = logp_and_gradient.f.maker.fgraph.apply_nodes
    assert sum(isinstance(node.op, LikelihoodOp) for node in nodes) == 1


def test_compiled_gradient_against_differences(model, logp_and_gradient):
    start, rng = model.pymc_model.initial_point(), np.random.default_rng(0)
    point = {name: rng.normal(size=value.shape) for name, value in start.items()}
    way = {name: rng.normal(size=value.shape) for name, value in start.items()}
    up, down = ({k: point[k] + step * way[k] for k in point} for step in (1e-5, -1e-5))
    slope = (logp_and_gradient(up)[0] - logp_and_gradient(down)[0]) / 2e-5
    assert logp_and_gradient(point)[1] @ np.concatenate([*way.values()]) == pytest.approx(slope)


def test_extreme_points_never_give_nan_or_a_high_density(model, logp_and_gradient):
    start, rng = model.pymc_model.initial_point(), np.random.default_rng(0)
    best, values = logp_and_gradient(start)[0], []
    for size in np.geomspace(10, 1e12, 400):
        point = {name: size * rng.standard_cauchy(value.shape) for name, value in start.items()}
        values.append(logp_and_gradient(point)[0])
    assert np.all(np.array(values) < best)
    assert -np.inf in values


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 800.0])
def test_the_op_gives_minus_infinity_and_no_gradient_for_impossible_parameters(model, value):
    objective = model._objective
    rule = objective.choose_rule(np.array([0, 1.4, 0, -2, 1, 0.0])).quadrature
    parameters = pt.dmatrix()
    outputs = LikelihoodOp(objective.likelihood)(
        parameters,
        *pack_inputs(objective.design.covariates.subject, objective.likelihood.packed, rule),
    )
    function = pytensor.function([parameters], outputs, mode="FAST_COMPILE")
    given = np.zeros((len(PANEL.subjects), 6))
    given[7, 3] = value
    loglik, gradient = function(given)
    assert list(np.flatnonzero(~np.isfinite(loglik))) == [7]
    assert loglik[7] == -np.inf
    assert np.isfinite(gradient).all()
    assert not gradient[7].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*find_MAP:FutureWarning")  # about its own return type
def test_find_map_agrees_with_fit_map(model, mode):
    found = pm.find_MAP(model=model.pymc_model, progressbar=False, tol=1e-12)
    difference = (as_vector(model, found) - mode.estimates) / mode.summary()["sd"]
    assert difference.abs().max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_plain_sampling(model, mode, sampler):
    options = {"chains": 2, "tune": 300, "random_seed": 1, "compute_convergence_checks": False}
    with model.pymc_model:
        idata = pm.sample(300, nuts_sampler=sampler, progressbar=False, **options)
        pm.compute_log_likelihood(idata, progressbar=False)
    assert set(model.coefficients) <= set(az.summary(idata).index)
    medians = as_vector(model, idata.posterior.median(["chain", "draw"]))
    assert ((medians - mode.estimates) / mode.summary()["sd"]).abs().max() < 0.6
    first = as_vector(model, idata.posterior.isel(chain=0, draw=0))
    stored = idata.log_likelihood["panel"].isel(chain=0, draw=0)
    np.testing.assert_allclose(stored, model.loglik(first, pointwise=True), atol=1e-3)


def test_prior_draws_follow_the_priors():
    shared = pm.Gamma.dist(3, 2)
    transitions = dict.fromkeys(TRANSITIONS, ms.Exponential("x"))
    plain = ms.Model(transitions, PANEL, priors={"0->*[x]": shared}).pymc_model
    blocks = [plain["0->1.log_rate"], plain["0->2.log_rate"]]
    first, second = pm.draw(blocks, 1500, random_seed=1)
    assert stats.kstest(first[:, 1], stats.gamma(3, scale=0.5).cdf).pvalue > 0.01
    assert abs(np.corrcoef(first[:, 1], second[:, 1])[0, 1]) < 0.1
    assert first[:, 0].std() == pytest.approx(2, rel=0.1)
