"""Each subject's history, against enumeration on chains of phases, closed forms and msm."""

import numpy as np
import pandas as pd
import pytest
from hidden_states import CYCLE, ERLANG, MARKOV, model_of, panel_of, rows_of, sequences
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm

import pymc_ms as ms

from support import fev_model, frame_of, shared

pytestmark = pytest.mark.filterwarnings("ignore:Subjects are first seen at differing times")
ROWS = rows_of(9, seed=2)
FEV = [-6, -9, -6, 100, np.log(16), 54, np.log(18)]


@pytest.mark.parametrize("laws", [MARKOV, ERLANG, CYCLE])
def test_the_most_likely_states_and_the_paths_against_enumeration(laws):
    model, values = model_of(laws, panel_of(ROWS))
    found, paths = (
        model.at(values).most_likely_states(),
        model.at(values).sample_paths(None, 3000, 1),
    )
    for subject, rows in ROWS.groupby("subject"):
        every, chances = sequences(laws, rows)
        best, own = every[chances.argmax()], paths[paths["subject"] == subject]
        assert found.loc[rows.index, "true_state"].tolist() == best.tolist()
        marginal = chances @ (every == best)
        np.testing.assert_allclose(found.loc[rows.index, "probability"], marginal, atol=1e-5)
        drawn = [own[own["entered"] <= t].groupby("draw")["state"].last() for t in rows["time"]]
        agrees = np.transpose(drawn) == best
        np.testing.assert_allclose(agrees.mean(axis=0), marginal, atol=0.033)
        assert agrees.all(axis=1).mean() == pytest.approx(chances.max(), abs=0.033)


@pytest.mark.parametrize("shape", [0.6, 2.5])
def test_the_time_of_falling_ill_between_a_visit_and_a_death(shape):
    transitions = {
        e: ms.Weibull(scale=a, shape=b) for e, a, b in [((0, 1), 2.0, 1.7), ((1, 2), 0.8, shape)]
    }
    panel = ms.Panel(frame_of([(0, 0), (1, 0), (3, 2)]), exact=[2])
    paths = ms.Model(transitions, panel).at([]).sample_paths(draws=6000, seed=1)
    assert (paths.groupby("draw")["state"].agg(tuple) == (0, 1, 2)).all()
    ill = stats.weibull_min(shape, scale=0.8)
    grid = 3 - 2 * np.linspace(1, 0, 20_001) ** 3
    cdf = cumulative_trapezoid(
        stats.weibull_min(1.7, scale=2).pdf(grid), ill.sf(3 - grid), initial=0
    )
    times = paths.query("state == 1")["entered"]
    assert stats.kstest(times, lambda t: np.interp(t, grid, cdf / cdf[-1])).pvalue > 0.01


def joint(rows, states):
    """The log probability of one patient's values and true states."""
    a, b, c = np.exp(FEV[:3])
    rates = np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]])
    moves = [
        expm(rates * gap)[i, j]
        for gap, i, j in zip(np.diff(rows["days"]), states, states[1:], strict=False)
    ]
    values = stats.norm.logpdf(
        rows["fev"], np.take([100, 54, 0], states), np.take([16, 18, 1], states)
    )
    return np.log(moves).sum() + np.nansum(values)


def test_fev_against_msm():
    # msm's viterbi.msm takes a death as seen at a visit, whatever the likelihood did.
    peer = shared("reference/msm_fev_viterbi.csv")
    found = fev_model("1", exact=[]).at(FEV).most_likely_states()
    found["ours"], found["msm"] = (
        found["true_state"].map({"clear": 0, "bos": 1, "dead": 2}),
        peer["fitted"] - 1,
    )
    expected = np.choose(found["ours"], [peer["p1"], peer["p2"], 1])
    np.testing.assert_allclose(found["probability"], expected, atol=1e-10)
    # It also lets a path begin in the second state, and then prints the first there.
    differ = found.groupby("ptnum").filter(lambda rows: (rows["ours"] != rows["msm"]).any())
    assert differ["ptnum"].nunique() == 8
    for _, rows in differ.groupby("ptnum"):
        assert rows["msm"].iloc[1] == 1
        assert joint(rows, rows["ours"].to_numpy()) > joint(rows, rows["msm"].to_numpy())


def test_a_seed_repeats_and_the_figure_shows_the_probabilities():
    model, values = model_of(MARKOV, panel_of(ROWS))
    fit = model.at(values)
    pd.testing.assert_frame_equal(*(fit.sample_paths(draws=5, seed=3) for _ in range(2)))
    rows = ROWS[ROWS["subject"] == 3]
    axes = fit.plot_subject(3)
    shown = np.concatenate(
        [line.get_ydata() for line in axes[0].lines]
        + [c.get_offsets()[:, 1] for c in axes[0].collections]
    )
    assert set(rows["y"].dropna()) <= set(shown)
    with pytest.raises((ms.DataError, ms.ModelError), match="99"):
        fit.plot_subject(99)
