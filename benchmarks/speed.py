"""The headline table: the heart-transplant models, start-up, and a million subjects.

The NumPy baseline is the tests' independent likelihood, one nested integral for each path, at the
coarsest of its steps that is as accurate as the default `tol`. msm runs in R, if that is installed.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
from numba.core import event

import pymc_ms as ms

import oracle
from measuring import heading, in_turns, line, median, once
from studies import REGISTRY, REGISTRY_TRUTH, registry
from support import REVERSIBLE_EDGES, TABLE_1, cav_model, cav_panel, fev_model, in_new_process

MSM = """
library(msm)
q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
fit <- function() msm(state ~ years, subject = PTNUM, data = cav, qmatrix = q, deathexact = 4)
"""
MSM_FEV = """
library(msm)
q <- rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0)
seen <- list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999))
fit <- function() msm(fev ~ days, subject = ptnum, data = fev, qmatrix = q, deathexact = 3,
    hmodel = seen, hcovariates = list(~acute, ~acute, NULL), hconstraint = list(acute = c(1, 1)))
"""
TIMED = 'cat(median(replicate(3, system.time(fit())[["elapsed"]])))'
FIRST_FIT = "import support; support.cav_model().fit_ml(starts=1)"
FIRST_DRAWS = "import support; support.cav_model().sample(5, tune=5, chains=1, progressbar=False)"
LARGE_FIT = """
import measuring, pymc_ms as ms, studies
panel = studies.registry({size})
seconds, fit = measuring.once(lambda: ms.Model(studies.REGISTRY, panel).fit_ml())
assert fit.converged
print(seconds, measuring.peak_gigabytes())
"""


def gradient():
    model, truth = cav_model(), cav_model(tol=1e-7).loglik(TABLE_1)
    plain = partial(oracle.cav_loglik, ms.datasets.cav(progressive=True), TABLE_1, reach=4.0)
    step = next(s for s in (0.5, 0.4, 0.3, 0.2, 0.1) if abs(plain(s) - truth) < 1e-3)
    ours = median(lambda: model.loglik_and_grad(TABLE_1), 5000)
    baseline = median(partial(plain, step), 3)
    beside = f"NumPy, value only: {baseline * 1e3:.0f} ms"
    line("19-parameter model: value and gradient", f"{ours * 1e3:.2f} ms", "1.0 ms", beside)
    errors = [f"{abs(value - truth):.0e}" for value in (model.loglik(TABLE_1), plain(step))]
    line("… the error of that value", errors[0], "1e-03", f"NumPy: {errors[1]}")


def fits():
    searches = {
        "… one ML search from Table 1, with Hessian": ({"init": TABLE_1}, "2 s"),
        "… one ML search from crude rates": ({"starts": 1}, "2 s"),
    }
    for name, (options, target) in searches.items():
        seconds, fit = once(partial(cav_model().fit_ml, progressbar=False, **options))
        line(name, f"{seconds:.1f} s", target, f"to {fit.loglik:.3f}")


def msm_seconds(script):
    """The time of one of msm's fits, or NaN without it."""
    if not shutil.which("Rscript"):
        return np.nan
    result = subprocess.run(["Rscript", "-e", script + TIMED], capture_output=True, text=True)
    return np.nan if result.returncode else float(result.stdout)


def against_msm():
    panel, lungs = cav_panel(ms.datasets.cav()), ms.datasets.fev()
    works = {
        "reversible Markov fit, from one start": (
            lambda: ms.Model(dict.fromkeys(REVERSIBLE_EDGES, ms.Exponential()), panel).fit_ml(
                starts=1
            ),
            MSM,
            "50 × msm",
        ),
        "`fev`, with a hidden state, from one start": (
            lambda: fev_model(rows=lungs).fit_ml(starts=1),
            MSM_FEV,
            "10 × msm",
        ),
    }
    for name, (work, script, target) in works.items():
        ours, peer = np.mean([(median(work, 9), msm_seconds(script)) for _ in range(2)], axis=0)
        beside = f"msm: {peer:.2f} s, {peer / ours:.0f} ×" if peer > 0 else "R or msm is absent"
        line(name, f"{ours * 1e3:.0f} ms", target, beside)


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        cold, warm, draws = (
            once(partial(in_new_process, code, **caches))[0]
            for code in (FIRST_FIT, FIRST_FIT, FIRST_DRAWS)
        )
    line("new process to a first ML result", f"{warm:.1f} s", "10 s", "")
    line("… with nothing cached", f"{cold:.0f} s", "60 s", "")
    line("… to first NUTS draws, with nothing cached", f"{cold + draws - warm:.0f} s", "45 s", "")
    panel = registry(1000)
    with event.install_recorder("numba:compile") as compilations:
        ms.Model(dict.fromkeys(REGISTRY, ms.LogLogistic()), panel).fit_ml()
    line(
        "another graph, family and data set",
        f"{len(compilations.buffer) // 2} compilations",
        "0",
        "",
    )


def scale():
    for size in (1_000, 10_000, 100_000, 1_000_000):
        seconds, memory = map(float, in_new_process(LARGE_FIT.format(size=size)).split())
        target = "600 s, 4 GB" if size == 1_000_000 else ""
        line(
            f"default ML fit of {size:,} subjects", f"{seconds:.1f} s, {memory:.1f} GB", target, ""
        )
    panel = registry(100_000)
    calls = [
        partial(ms.Model(REGISTRY, panel, threads=n).loglik_and_grad, REGISTRY_TRUTH)
        for n in (1, 2)
    ]
    one, two = in_turns(calls, 30)
    same = np.array_equal(*(np.hstack(call()) for call in calls))
    beside = f"one thread: {one * 1e3:.0f} ms; {'the same' if same else 'OTHER'} bits"
    line("two threads, 100,000 subjects: a gradient", f"{one / two:.2f} × as fast", "1.7 ×", beside)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.FitWarning)
    heading("work", "pymc_ms", "target", "beside it")
    cav_model().loglik(TABLE_1)  # loads the kernel
    for part in (gradient, fits, against_msm, start_up, scale):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
