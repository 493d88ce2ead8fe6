"""Priors on survival, occupancy and medians have the marginals that were stated."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_ms as ms
from pymc_ms.inference.prior._weighted import linked_at
from pymc_ms.priors._links import unlink

from support import frame_of
from weibull_paths import illness_death

FRAME = illness_death(200, seed=5)
PANEL = ms.Panel(FRAME, exact=[2])
EDGES = [(0, 1), (0, 2), (1, 2)]
FIVE_YEARS, TAILS = {"survival[5]": ms.between(0.6, 0.85)}, [0.025, 0.975]


def draws_of(model, size=3000):
    fit = model.sample_prior(size, seed=1)
    assert fit.converged
    return fit, pd.DataFrame(fit._fitted.flat_draws, columns=model.coefficients)


def test_several_statements_on_one_curve_each_hold():
    stated = {1: (0.92, 0.985), 3: (0.75, 0.93), 5: (0.6, 0.85)}
    priors = {f"survival[{time}]": ms.between(*limits) for time, limits in stated.items()}
    fit, _ = draws_of(ms.Model(dict.fromkeys(EDGES, ms.Weibull()), PANEL, priors=priors), 2000)
    table = fit.survival(list(stated), draws=None).summary()
    np.testing.assert_allclose(table[["lower", "upper"]], list(stated.values()), atol=0.02)


@pytest.mark.filterwarnings("ignore::pymc_ms.DataWarning")
@pytest.mark.parametrize("initial", [None, {0: 0.3, 1: 0.7}])
def test_the_quantity_is_the_cohort_s_mean_from_its_first_states(initial):
    """By matrix exponentials, with a covariate that is strong enough to tell the two averages."""
    rows = FRAME.assign(state=FRAME["state"].clip(lower=FRAME["subject"] % 2))
    rows["z"] = rows["subject"] % 5
    priors = {"survival[5]": pm.Beta.dist(30, 20), "*[z]": pm.Normal.dist(1, 0.1)}
    model = ms.Model(
        dict.fromkeys(EDGES, ms.Exponential("z")),
        ms.Panel(rows, exact=[2]),
        initial=initial,
        priors=priors,
    )
    values = draws_of(model)[1].to_numpy().reshape(-1, 1, 3, 2)
    rates = np.exp(values[..., 0] + values[..., 1] * np.arange(5)[:, None])
    generators = np.zeros((*rates.shape[:2], 3, 3))
    generators[..., [0, 0, 1], [1, 2, 2]] = rates
    generators[..., range(3), range(3)] = -generators.sum(axis=-1)
    first = [0.5, 0.5] if initial is None else list(initial.values())
    survival = 1 - (linalg.expm(5 * generators)[..., :2, 2] @ first).mean(axis=1)
    levels = [0.025, 0.5, 0.975]
    np.testing.assert_allclose(
        np.quantile(survival, levels), stats.beta(30, 20).ppf(levels), atol=0.02
    )


def test_a_median_sojourn_against_its_closed_form():
    priors = {"median_sojourn[1]": ms.between(1, 3), "occupancy[1, 2]": ms.between(0.1, 0.3)}
    fit, draws = draws_of(ms.Model(dict.fromkeys(EDGES, ms.Weibull()), PANEL, priors=priors))
    shape, scale = (np.exp(draws[f"1->2.log_{name}[Intercept]"]) for name in ("shape", "scale"))
    medians = scale * np.log(2) ** (1 / shape)
    np.testing.assert_allclose(medians.quantile(TAILS), [1, 3], rtol=0.06)
    ill = fit.occupancy(2, draws=None).draws.sel(state=1)
    np.testing.assert_allclose(ill.quantile(TAILS), [0.1, 0.3], atol=0.02)


def mixed_model(advance):
    rng = np.random.default_rng(1)
    rows = FRAME[FRAME["subject"] < 60]
    origin = rng.uniform(0, 2, 60)[rows["subject"]]
    rows = rows.assign(time=rows["time"] + origin, centre=rows["subject"] % 3)
    rows["age"] = rng.uniform(5, 7, 60)[rows["subject"]] + rows["time"] / 10
    transitions = {
        (0, 1): ms.Gompertz("1 + (1 | centre)", clock="forward"),
        (0, 2): ms.Exponential(),
        (1, 2): ms.Weibull(ph="age"),
    }
    priors = {"survival[4]": ms.between(0.4, 0.8), "median_sojourn[1]": ms.between(1, 3)}
    priors["*[age]"] = pm.Normal.dist(0.5, 0.2)
    return ms.Model(transitions, ms.Panel(rows, exact=[2]), priors=priors, advance=advance)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc_ms.DataWarning")
@pytest.mark.parametrize("advance", [False, True])
def test_each_draw_has_the_prediction_s_value_and_the_potential_its_gradient(advance):
    """With origins that differ, a covariate that advances, and random effects."""
    model = pickle.loads(pickle.dumps(mixed_model(advance)))
    assert "from each subject's origin, " in model.describe()
    fit, draws = draws_of(model, 20)
    quantities = model._priors.quantities
    survival, median = map(unlink, quantities, linked_at(quantities, draws.to_numpy()).T)
    np.testing.assert_allclose(
        survival, fit.survival(4, since_start=True).draws.squeeze(), atol=0.015
    )
    predicted = fit.sojourn(1, quantiles=[0.5]).draws.sel(state=1, statistic="50%")
    np.testing.assert_allclose(median, predicted.squeeze(), rtol=0.03)

    pymc = model.pymc_model
    potential, start = pymc.potentiallogp, pymc.initial_point()
    outputs = [potential, *pm.pytensorf.grad(potential, pymc.value_vars)]
    function = pymc.compile_fn(outputs, inputs=pymc.value_vars, mode="FAST_COMPILE")
    for variable, gradient in zip(pymc.value_vars, function(start)[1:], strict=True):
        up, down = (
            function(start | {variable.name: start[variable.name] + s}) for s in (1e-5, -1e-5)
        )
        assert gradient.sum() == pytest.approx((up[0] - down[0]) / 2e-5, rel=1e-5, abs=1e-6)


def test_the_posterior_is_conjugate_under_a_prior_on_survival():
    """If exp(−2·rate) is Beta(a, 1), the rate is exponential with the rate 2a."""
    times = np.array([0.2, 0.5, 0.9, 1.4, 3.0] * 8)
    panel = ms.Panel(frame_of(*([(0, 0), (time, 1)] for time in times)), exact=[1])
    model = ms.Model({(0, 1): ms.Exponential()}, panel, priors={"survival[2]": pm.Beta.dist(4, 1)})
    rate = np.exp(model.fit_map().estimates.item())
    assert rate == pytest.approx((1 + len(times)) / (8 + times.sum()), rel=0.03)


def test_statements_that_cannot_all_hold_say_what_was_reached():
    priors = {"survival[3]": ms.between(0.5, 0.6), "survival[5]": ms.between(0.8, 0.9)}
    message = r"cannot all hold.*'survival\[3\]' is .* where 0.5 to 0.6 was stated"
    with pytest.warns(ms.FitWarning, match=message):
        model = ms.Model(dict.fromkeys(EDGES, ms.Exponential()), PANEL, priors=priors)
    with pytest.warns(ms.FitWarning, match=message):
        model.fit_map(starts=1)
    assert model.fit_ml().converged


def test_prior_draws_that_are_worth_little_say_so():
    priors = {"survival[5]": ms.between(0.7499, 0.7501)}
    with pytest.warns(ms.FitWarning, match="effective draws|cannot all hold"):
        model = ms.Model(dict.fromkeys(EDGES, ms.Exponential()), PANEL, priors=priors)
    with pytest.warns(ms.FitWarning) as caught:
        assert not model.sample_prior(seed=1).converged
    assert "are worth only" in str(caught[0].message)


def test_a_prior_that_reaches_past_the_possible_values_warns():
    with pytest.warns(ms.FitWarning, match="puts 16% on values that it cannot have"):
        ms.Model({(0, 1): ms.Exponential()}, AGED, priors={"survival[5]": pm.Normal.dist(0.9, 0.1)})


AGED = ms.Panel(frame_of([(60, 0), (68, 1)], [(62, 0), (67, 0)]), exact=[1], origin=60)


def on_an_age_scale(key):
    family = ms.Gompertz(slope=0.1, clock="forward")
    return ms.Model({(0, 1): family}, AGED, priors={key: ms.between(0.6, 0.85)})


def test_a_length_that_looks_like_an_age_warns():
    with pytest.warns(ms.FitWarning, match=r"from 60 to 130 .*'survival\[70 from 60\]'"):
        on_an_age_scale("survival[70]")
    assert "from 60 to 65" in on_an_age_scale("survival[5]").describe()


def test_a_prior_between_two_ages():
    rates = np.exp(draws_of(on_an_age_scale("survival[75 from 70]"))[1])
    survival = np.exp(-rates * (np.exp(7.5) - np.exp(7)) / 0.1)
    np.testing.assert_allclose(np.quantile(survival, TAILS), [0.6, 0.85], atol=0.02)


def test_the_figure_has_the_prior_the_posterior_and_the_data():
    model = ms.Model(dict.fromkeys(EDGES, ms.Exponential()), PANEL, priors=FIVE_YEARS)
    fit, times = model.fit_map(starts=1), [0, 2, 5]
    dead = fit.plot_prior_predictive(times)[2]
    lines = {line.get_label(): line.get_ydata()[-1] for line in dead.lines}
    band = dead.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 5, 1]), [0.15, 0.4], atol=0.03)
    assert lines["posterior"] == pytest.approx(1 - fit.survival(5).estimate.item(), abs=0.01)
    deaths = FRAME[FRAME["state"] == 2]["time"]
    at_two = dead.lines[-1].get_ydata()[dead.lines[-1].get_xdata() <= 2][-1]
    assert at_two == pytest.approx((deaths <= 2).sum() / 200, abs=0.01)

    cyclic = ms.Model(dict.fromkeys([*EDGES, (1, 0)], ms.Exponential()), PANEL).fit_map(starts=1)
    with pytest.warns(ms.FitWarning, match="no non-parametric estimate to draw, since the graph"):
        cyclic.plot_prior_predictive(times)


@pytest.mark.filterwarnings("ignore:.*cannot all hold")
def test_a_tighter_prior_on_the_coefficient_makes_no_mode_far_away():
    rows = frame_of(*([(0, 0), (min(t, 6), int(t < 6))] for t in np.linspace(0.2, 8, 30)))
    priors = {"*": pm.Normal.dist(-1.887, 0.075), "survival[5]": ms.between(0.3, 0.6)}
    fit = ms.Model({(0, 1): ms.Exponential()}, ms.Panel(rows, exact=[1]), priors=priors).fit_map()
    assert 0.36 < fit.survival(5).estimate.item() < 0.48


@pytest.mark.parametrize(
    ("key", "message"),
    [("survival[5]", "before anyone is seen"), ("survival[70 from 60]", "starts again")],
)
def test_periods_that_are_seldom_meant_on_an_age_scale(key, message):
    panel = ms.Panel(AGED.frame, exact=[1], origin=0)
    with pytest.warns(ms.FitWarning, match=message):
        ms.Model({(0, 1): ms.Weibull(2.0)}, panel, priors={key: ms.between(0.6, 0.85)})
