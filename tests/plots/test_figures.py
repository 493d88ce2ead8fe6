"""Figures, with labels that would break them if they were not kept as text."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_ms as ms

from weibull_paths import illness_death

LABELS = ["_well $\\frac$", "ill & 100% #1 {é} α", "<b>dead</b> ~^"]
EDGES = [(LABELS[a], LABELS[b]) for a, b in [(0, 1), (0, 2), (1, 2)]]
PROFILES = {"x": [-1, 1]}


@pytest.fixture(scope="module")
def fit():
    frame = illness_death(150, seed=1)
    panel = ms.Panel(frame.assign(state=np.array(LABELS)[frame["state"]]), exact=LABELS[2:])
    families = [ms.PSpline(6, ph="x", clock="forward"), ms.Exponential(), ms.Exponential("x")]
    model = ms.Model(dict(zip(EDGES, families, strict=True)), panel)
    fit = model.fit_map(starts=1)
    fit.model, fit.panel = model, panel
    return fit


FIGURES = {
    "graph": (lambda f: f.model.plot_graph, 1, True),
    "timelines": (lambda f: f.panel.plot, 1, True),
    "occupancy": (lambda f: f.occupancy(range(6), PROFILES, draws=20).plot, 2, True),
    "stacked": (lambda f: lambda ax: f.occupancy(range(6)).plot(stacked=True, ax=ax), 1, True),
    "survival": (lambda f: f.survival(range(6), PROFILES, draws=20).plot, 1, False),
    "hazards": (lambda f: f.hazard(range(6), draws=20).plot, 1, True),
    "transitions": (
        lambda f: f.transition_probability(1, [1, 2], {"x": 0}, draws=20).plot,
        2,
        True,
    ),
    "contrast": (lambda f: f.time_in_state(5, PROFILES, draws=20).contrast(0, 1).plot, 1, True),
    "forest": (lambda f: f.plot_effects, 1, True),
    "prior": (lambda f: lambda ax: f.plot_prior_posterior("*[x]", ax=ax), 2, True),
    "smoothing": (lambda f: f.plot_smoothing, 1, True),
    "counts": (lambda f: f.predictive_check(5, 1, table="visits").plot, 1, True),
    "prevalence": (lambda f: f.prevalence(replicates=5).plot, 1, True),
    "kaplan-meier": (lambda f: f.kaplan_meier(by_first_state=True).plot, 1, False),
    "influence": (lambda f: f.influence().plot, 1, True),
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_draws_on_given_or_new_axes(fit, name):
    method, size, shows_states = FIGURES[name]
    figure, given = plt.subplots(1, size)
    plot = method(fit)
    assert np.array_equal(plot(ax=given), given)
    figure.canvas.draw()
    texts = [text.get_text() for text in figure.findobj(plt.Text)]
    assert any("well \\$\\frac\\$" in text for text in texts) == shows_states
    assert np.size(plot(ax=None)) == size
    plt.close("all")
