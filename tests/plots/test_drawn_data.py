"""What figures draw: each line, band and mark holds the numbers that its label names."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import exprel

import pymc_ms as ms

from support import frame_of
from weibull_paths import illness_death

TIMES = np.array([0.0, 1.0, 2.5, 6.0])
PROFILES = pd.DataFrame({"x": [1.0, 0.0]}, ["treated", "control"])
EDGES = [(0, 1), (0, 2), (1, 2)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    panel = ms.Panel(illness_death(200, seed=1), exact=[2])
    return ms.Model(dict.fromkeys(EDGES, ms.Exponential("x")), panel)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit_map(starts=1)


@pytest.fixture(scope="module")
def given(model):
    """Rates of 0.2, 0.1 and 0.5. The first doubles with each unit of x."""
    return model.at(np.log([0.2, 2, 0.1, 1, 0.5, 1]))


def occupancy(x):
    rate = 0.2 * 2**x
    well = np.exp(-(rate + 0.1) * TIMES)
    ill = rate * TIMES * well * exprel((rate - 0.4) * TIMES)
    return np.array([well, ill, 1 - well - ill])


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def band(collection, times):
    """The lower and upper edge of a filled area."""
    x, y = collection.get_paths()[0].vertices.T
    return np.transpose([(y[x == time].min(), y[x == time].max()) for time in times])


def spans(collection):
    return np.array(collection.get_segments())[..., 0]


def test_each_panel_has_the_curves_of_the_profile_in_its_title(given):
    axes = given.occupancy(TIMES[::-1], PROFILES).plot(prob=None)
    for ax, (name, x) in zip(axes, PROFILES["x"].items(), strict=True):
        assert ax.get_title() == name
        for state, wanted in enumerate(occupancy(x)):
            assert_allclose(lines(ax)[str(state)], [TIMES, wanted], atol=1e-6)


def test_stacked_areas_are_cumulative_probabilities(given):
    ax = given.occupancy(TIMES, {"x": [0]}).plot(stacked=True)
    tops = np.cumsum([0 * TIMES, *occupancy(0)], axis=0)
    for state, area in enumerate(ax.collections):
        assert area.get_label() == str(state)
        assert_allclose(band(area, TIMES), tops[state : state + 2], atol=1e-6)


def test_a_band_is_the_quantiles_of_the_draws(fit):
    survival = fit.survival(TIMES, {"x": [0]}, draws=100)
    (area,) = survival.plot(prob=0.8).collections
    assert_allclose(band(area, TIMES), np.quantile(survival.draws[:, :, 0], [0.1, 0.9], (0, 1)))


def test_points_stand_beside_their_states(given):
    ax = given.sojourn(profiles=PROFILES, quantiles=()).plot(prob=None)
    assert ticks(ax) == ["0: mean", "1: mean"]
    for name, means in {"treated": [2, 2], "control": [1 / 0.3, 2]}.items():
        assert_allclose(lines(ax)[name][0], means, rtol=1e-5)
        assert_allclose(lines(ax)[name][1].round(), [0, 1])


def test_a_forest_plot_has_ratios_and_their_limits(fit):
    ax = fit.plot_effects(prob=0.9)
    names = [f"{a}->{b}.log_rate[x]" for a, b in EDGES]
    assert ticks(ax) == ["x"] * 3
    assert ax.get_xlabel() == "hazard ratio, with 90% interval"
    assert ticks(ax.child_axes[0]) == [f"{a} → {b}" for a, b in EDGES]
    estimates, sd = fit.estimates[names].to_numpy(), np.sqrt(np.diag(fit.cov.loc[names, names]))
    assert_allclose(ax.lines[0].get_xydata().T, [np.exp(estimates), range(3)])
    assert_allclose(
        spans(ax.collections[0]).T, np.exp(estimates + np.outer([-1, 1], 1.6448536 * sd))
    )


def test_the_prior_and_the_posterior_are_not_swapped(fit):
    name = "0->1.log_rate[x]"
    areas = {area.get_label(): area.get_data() for area in fit.plot_prior_posterior(name).patches}
    shift = fit.prior_shift().loc[name]
    for label, sd in {"prior": shift["prior_sd"], "posterior": shift["sd"]}.items():
        heights, edges, _ = areas[label]
        middles = (edges[1:] + edges[:-1]) / 2
        assert np.sqrt(np.cov(middles, aweights=heights, ddof=0)) == pytest.approx(sd, rel=0.05)


def test_counts(fit):
    test = fit.goodness_of_fit(20, seed=1)
    ax = test.plot()
    assert ticks(ax) == [f"{kind}: {time}" for kind, time in test.table.index]
    for column in ("observed", "expected"):
        assert_allclose(lines(ax)[column], [test.table[column], range(len(test.table))])
    assert_allclose(spans(ax.collections[0]), test.table[["lower", "upper"]])


def test_prevalence(fit):
    check = fit.prevalence(TIMES[1:3])
    ax = check.plot()
    for state in range(3):
        rows, (curve, dots) = check.table.xs(state, level="state"), ax.lines[2 * state :][:2]
        assert curve.get_label() == str(state)
        assert_allclose(curve.get_xydata().T, [TIMES[1:3], rows["expected"]])
        assert_allclose(dots.get_xydata().T, [TIMES[1:3], rows["observed"]])
        assert_allclose(band(ax.collections[state], TIMES[1:3]).T, rows[["lower", "upper"]])


def test_kaplan_meier():
    ends = [(1, "dead"), (2, "well"), (3, "dead"), (4, "well")]
    panel = ms.Panel(frame_of(*([(0, "well"), end] for end in ends)), exact=["dead"])
    fit = ms.Model({("well", "dead"): ms.Exponential(0.2)}, panel).at({})
    drawn = lines(fit.kaplan_meier().plot())
    times, steps = drawn["Kaplan–Meier"]
    assert_allclose(steps, np.select([times < 1, times < 3], [1, 0.75], 0.375))
    assert_allclose(drawn["fitted"][1], np.exp(-0.2 * drawn["fitted"][0]), atol=1e-5)


def test_influence(fit):
    check = fit.influence(4)
    ax = check.plot()
    assert ticks(ax) == [str(subject) for subject in check.table.index]
    assert_allclose([bar.get_width() for bar in ax.patches], check.table["distance"])


def test_the_smoothing_that_is_marked_is_the_one_that_was_chosen():
    panel = ms.simulate({(0, 1): ms.Weibull(2, 3)}, [0, 4], subjects=200, exact=[1], seed=1)
    fit = ms.Model({(0, 1): ms.PSpline(6)}, panel).fit_ml(starts=1)
    path, mark = fit.plot_smoothing().lines
    assert_allclose(path.get_xydata(), fit.smoothing_path[["log_smoothing", "aic"]])
    assert_allclose(mark.get_xydata(), [[fit.estimates.iloc[-1], fit.aic]], atol=1e-2)


def test_timelines():
    ax = ms.Panel(frame_of([(0, "a"), (2, "b")], [(1, "a"), (3, "a"), (5, "b")])).plot()
    assert_allclose(lines(ax)["a"], [[0, 1, 3], [0, 1, 1]])
    assert_allclose(lines(ax)["b"], [[2, 5], [0, 1]])
    assert_allclose(spans(ax.collections[0]), [[0, 2], [1, 5]])


def test_each_arrow_joins_its_states(model):
    ax = model.plot_graph()
    ax.figure.canvas.draw()
    places = np.array([text.get_position() for text in ax.texts[:3]])
    assert [text.get_text() for text in ax.texts] == ["0", "1", "2", *["Exponential"] * 3]
    for arrow, edge in zip(ax.patches, EDGES, strict=True):
        tail, tip = arrow.get_path().vertices[[0, 2]]
        assert tuple(np.linalg.norm(places - end, axis=1).argmin() for end in (tail, tip)) == edge
