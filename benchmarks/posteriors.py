"""Posteriors and costly searches, beside the released version. Each runs in a new process.

The arguments choose works by name. RELEASED in the environment is a folder with the release; by
default it is taken from git. The ageing cohort is read from ../shared, and skipped without it.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pymc_ms as ms

from measuring import heading, line, median, once
from support import REVERSIBLE_EDGES, ROOT, cav_model, cav_panel
from weibull_paths import illness_death

RELEASE, ELSA = "cb7e45d", ROOT.parent / "shared" / "data" / "elsa_simulated.csv"
QUIET = {"random_seed": 1, "progressbar": False}
LIVE, DEATHS = (
    [(1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3)],
    [(state, 5) for state in range(1, 5)],
)
FORMULA = "gender * y5010 + raeducl"


def reversible():
    return ms.Model(dict.fromkeys(REVERSIBLE_EDGES, ms.Weibull()), cav_panel(ms.datasets.cav()))


def elsa(is_markov):
    live = ms.Exponential(FORMULA) if is_markov else ms.Weibull(scale=FORMULA)
    dying = ms.Exponential(FORMULA if is_markov else "gender + y5010")
    rows = pd.read_csv(ELSA)
    panel = ms.Panel(rows, rows.columns[0], time="agey", exact=[5])
    return ms.Model(dict.fromkeys(LIVE, live) | dict.fromkeys(DEATHS, dying), panel)


def posterior(make):
    seconds, fit = once(lambda: make().sample(**QUIET))
    table, k = fit.summary(), getattr(fit, "pareto_k", None)
    parts = [f"{seconds:.0f} s", f"ESS {table['ess_bulk'].min():,.0f}"]
    return "; ".join(
        parts + [f"k {k or 0:.2f}"] * bool(k) + ["NOT converged"] * (not fit.converged)
    )


def search(call):
    seconds, fit = once(call)
    return f"{seconds:.1f} s, to {fit.loglik:.2f}"


def gradient():
    model = reversible()
    estimates = model.fit_ml(starts=1, progressbar=False).estimates.to_numpy()
    return f"{median(partial(model.loglik_and_grad, estimates), 60) * 1e3:.0f} ms"


def plain(make):
    """The quickest of many gradients, which a busy machine disturbs least."""
    model = make()
    call = partial(model.loglik_and_grad, model.fit_map(starts=1, progressbar=False).estimates)
    return f"{min(once(call)[0] for _ in range(1000)) * 1e3:.2f} ms"


def reversible_markov():
    transitions = dict.fromkeys(REVERSIBLE_EDGES, ms.Exponential())
    return ms.Model(transitions, cav_panel(ms.datasets.cav()))


def known_structure():
    def sample(seed):
        transitions = dict.fromkeys([(0, 1), (0, 2), (1, 2)], ms.Weibull(scale="x"))
        panel = ms.Panel(illness_death(100 + 10 * seed, seed), exact=[2])
        ms.Model(transitions, panel).sample(200, tune=200, chains=2, **QUIET)

    return f"{[once(partial(sample, seed))[0] for seed in (1, 2)][1]:.1f} s"


def fev(family):
    from support import fev_model

    return fev_model(family=family)


#: The label, the work, its target, and whether the release can do it in minutes.
WORKS = {
    "cav": (
        "reversible Weibull model of `cav`: posterior",
        partial(posterior, reversible),
        "150 s",
        False,
    ),
    "gradient": ("… a gradient at the default `tol`", gradient, "15 ms", True),
    "elsa-mode": (
        "cyclic Weibull model of `elsa_simulated`: the mode, from one start",
        partial(search, lambda: elsa(False).fit_map(starts=1, progressbar=False)),
        "15 s",
        True,
    ),
    "elsa": ("… its posterior", partial(posterior, partial(elsa, False)), "20 min", False),
    "elsa-markov": (
        "its Markov model: posterior",
        partial(posterior, partial(elsa, True)),
        "60 s",
        True,
    ),
    "19": ("19-parameter model: posterior", partial(posterior, cav_model), "15 s", True),
    "19-ml": (
        "… default `fit_ml()`",
        partial(search, lambda: cav_model().fit_ml(progressbar=False)),
        "1.5 s",
        True,
    ),
    "again": ("2 × 200 draws of a known structure on new data", known_structure, "3 s", True),
    "fev": (
        "`fev`, with a hidden state: posterior",
        partial(posterior, partial(fev, ms.Exponential())),
        "60 s",
        False,
    ),
    "fev-weibull": (
        "… with Weibull stays",
        partial(posterior, partial(fev, ms.Weibull())),
        "5 min",
        False,
    ),
    "plain": (
        "no outcomes, 19 parameters: a gradient",
        partial(plain, cav_model),
        "as before",
        True,
    ),
    "plain-markov": ("… reversible Markov", partial(plain, reversible_markov), "as before", True),
}


def in_version(folder, name):
    paths = os.pathsep.join([str(folder), str(ROOT / "tests"), str(ROOT / "benchmarks")])
    command = [sys.executable, __file__, "--here", name]
    return subprocess.check_output(
        command, env=os.environ | {"PYTHONPATH": paths}, text=True
    ).strip()


def here(name):
    """The kernels are loaded first, and compiled if need be."""
    warnings.simplefilter("ignore")
    for family in (ms.Exponential(), ms.Weibull()):
        model = ms.Model(dict.fromkeys(REVERSIBLE_EDGES[:2] + [("mild", "dead")], family), tiny())
        model.loglik(np.zeros(len(model.coefficients)))
    print(WORKS[name][1]())


def tiny():
    return ms.Panel(pd.DataFrame({"subject": 0, "time": [0, 1], "state": ["well", "dead"]}))


def main(names):
    heading("work", "pymc_ms", "target", "the release")
    with tempfile.TemporaryDirectory() as folder:
        if not (released := os.environ.get("RELEASED")):
            archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_ms"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", released := folder], input=archive, check=True)
        for name in names or WORKS:
            label, _, target, has_baseline = WORKS[name]
            if ELSA.exists() or "elsa" not in name:
                before = in_version(released, name) if has_baseline else ""
                line(label, in_version(ROOT, name), target, before)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        here(sys.argv[2])
    else:
        main(sys.argv[1:])
