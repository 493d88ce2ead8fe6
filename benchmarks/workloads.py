"""Everything but the headline table: name some of the parts below, or run them all."""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ms as ms

import studies
from measuring import heading, in_turns, line, median, once
from support import TOOTH_EDGES, cav_model, cav_panel, in_new_process, shared

PROFILES = {"dage": [-1, 1, -1, 1], "ihd": [0, 0, 1, 1]}
MEASURED = """
import measuring, pymc_ms as ms, studies
{before}
start = measuring.peak_gigabytes()
print(measuring.once(lambda: {work})[0], start, measuring.peak_gigabytes())
"""


def measured(work, before=""):
    """Seconds, and the gigabytes before and after, in a process of its own."""
    return map(float, in_new_process(MEASURED.format(work=work, before=before)).split())


def ageing():
    model = ms.Model(studies.elsa_transitions(), studies.elsa(seed=1), tie=studies.ELSA_TIES)
    seconds, fit = once(partial(model.sample, seed=1, progressbar=False))
    beside = f"bulk ESS {fit.summary()['ess_bulk'].min():.0f}"
    line("five-state ageing model, 4 × 1,000 NUTS draws", f"{seconds:.0f} s", "300 s", beside)


def custom():
    pairs = {
        "Weibull": ms.Custom(lambda t, a, b: (t / b) ** a, ["a", "b"], a="1", b="x"),
        "LogNormal": ms.Custom.from_dist(pm.LogNormal, ["sigma"], mu="1", sigma="x"),
        "Gamma": ms.Custom.from_dist(pm.Gamma, ["alpha", "beta"], alpha="1", beta="x"),
    }
    panel = studies.registry(1000)
    for name, family in pairs.items():
        values = np.tile([0.2, 1.5, 0.1] if name == "Weibull" else [1, -0.2, 0.1], 3)
        models = (
            ms.Model(dict.fromkeys(studies.REGISTRY, f), panel)
            for f in (family, getattr(ms, name)("1", "x"))
        )
        ours, built_in = in_turns([partial(model.loglik_and_grad, values) for model in models], 50)
        beside = f"built in: {built_in * 1e3:.1f} ms"
        line(f"`Custom` {name}: a gradient", f"{ours / built_in:.1f} ×", "5 ×", beside)


def predictions():
    fit, times = cav_model().fit_map(starts=1), np.linspace(0, 20, 50)
    for name, profiles, target in (
        ("4 profiles", PROFILES, "5 s"),
        ("population average", None, "60 s"),
    ):
        seconds = once(fit.occupancy(times, profiles).summary)[0]
        line(f"occupancy, 50 times × 1,000 draws, {name}", f"{seconds:.1f} s", target, "")


def bootstrap():
    model = ms.Model(studies.KIDNEY, studies.kidney(seed=1), branching=studies.KIDNEY_BRANCHING)
    seconds, test = once(partial(model.fit_ml(starts=1).goodness_of_fit, seed=1, progressbar=False))
    line(
        "goodness_of_fit, 400 replicates, 839 subjects",
        f"{seconds:.0f} s",
        "300 s",
        f"{test.failed} failed",
    )


def simulation():
    truth = dict.fromkeys(studies.REGISTRY, ms.Weibull(1.3, 6.0))
    simulate = partial(ms.simulate, truth, range(6), exact=[2], seed=1)
    simulate(subjects=10)
    seconds, panel = once(partial(simulate, subjects=1_000_000))
    line("simulating 1,000,000 subjects", f"{seconds:.1f} s", "10 s", f"{len(panel.frame):,} rows")


def nonparametric():
    edges = list(studies.SCENARIOS[3])
    seconds = median(partial(ms.npmle, edges, studies.scenario(3, 500, 1), tol=1e-3), 5)
    line(
        "`npmle`, scenario 3, 500 subjects, tol 1e-3",
        f"{seconds:.2f} s",
        "0.5 s",
        "icmstate: 2.75 s an iteration",
    )
    try:
        tooth = shared("data/tandmob_long.csv")
        seconds = median(partial(ms.npmle, TOOTH_EDGES, ms.Panel(tooth, "id")), 3)
        line("`npmle`, tooth data", f"{seconds:.2f} s", "2 s", "icmstate: 9.2 s an iteration")
    except pytest.skip.Exception as reason:
        line("`npmle`, tooth data", "skipped", "2 s", str(reason))
    before = f"panel = studies.scenario(3, 5000, 1); ms.npmle({edges}, studies.scenario(3, 50, 1))"
    seconds, _, peak = measured(f"ms.npmle({edges}, panel, tol=1e-3)", before)
    line("`npmle`, scenario 3, 5,000 subjects", f"{seconds:.0f} s, {peak:.1f} GB", "2 GB", "")


def reading():
    frame = cav_panel(ms.datasets.cav()).frame[["id", "years", "state", "dage", "sex"]]
    with tempfile.TemporaryDirectory() as folder:
        path, results = Path(folder) / "rows.csv", []
        for size in (1_000_000, 10_000_000):
            rows = frame.iloc[np.arange(size) % len(frame)]
            copy, noise = np.arange(size) // len(frame), np.random.default_rng(0).random(size) / 1e3
            rows.assign(id=rows["id"] + 1000 * copy, years=(rows["years"] + noise).round(6)).to_csv(
                path, index=False
            )
            seconds, start, peak = measured(f"ms.Panel.read({str(path)!r}, 'id', time='years')")
            results.append((seconds, peak - start, once(partial(pd.read_csv, path))[0]))
    (seconds, memory, plain), large = results
    beside = f"`pandas.read_csv` alone: {plain:.1f} s"
    line("reading and checking 1,000,000 rows", f"{seconds:.1f} s, {memory:.2f} GB", "5 s", beside)
    line(
        "… ten times the rows",
        f"{large[0] / seconds:.1f} × time, {large[1] / memory:.1f} × memory",
        "12 ×",
        "",
    )


PARTS = (ageing, custom, predictions, bootstrap, simulation, nonparametric, reading)

if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.FitWarning)
    heading("work", "pymc_ms", "target", "beside it")
    for part in PARTS:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
