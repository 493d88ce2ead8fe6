"""Figures and LaTeX, with labels that would break them if they were not kept as text."""

import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_ms as ms

from simulation import illness_death
from support import cav_model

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


def test_latex_has_a_term_for_each_path():
    text = cav_model().to_latex()
    assert text.count("Seen in") == 8
    assert (
        r"\int_{b_{1}}^{a_{3}} \int_{u_{2}}^{a_{3}} q_{1,2}(o, u_{2})\, q_{2,3}(u_{2}, u_{3})\, "
        r"S_{3}(u_{3}, c) \,du_{3} \,du_{2}" in text
    )
    assert text.split("Seen in well, dead")[1].split("Seen in")[0].count("displaystyle") == 3


def test_latex_compiles_whatever_the_names_hold(fit, tmp_path):
    text = fit.model.to_latex()
    assert text.isascii()
    assert r"\_well \$\textbackslash{}frac\$" in text
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not installed")
    (tmp_path / "a.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}{text}\\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, capture_output=True
    )


def test_latex_refuses_a_cycle():
    transitions = dict.fromkeys([(0, 1), (1, 0)], ms.Exponential(1.0))
    with pytest.raises(ms.ModelError, match="acyclic"):
        ms.Model(transitions, ms.simulate(transitions, [0, 1])).to_latex()
