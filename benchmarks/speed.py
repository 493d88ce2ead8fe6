"""The headline table: the heart-transplant models, start-up, and a million subjects.

The NumPy baseline is the tests' independent likelihood, one nested integral for each path, at the
coarsest of its steps that is as accurate as the default `tol`. msm runs in R, if that is installed.
"""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial

import numpy as np
import nutpie
from numba.core import event

import pymc_ms as ms
from pymc_ms.inference._draws import count_divergences

import oracle
from measuring import heading, in_turns, line, median, once, peak_gigabytes
from studies import REGISTRY, REGISTRY_TRUTH, registry
from support import REVERSIBLE_EDGES, TABLE_1, cav_model, cav_panel, in_new_process

MSM = """
library(msm)
q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
fit <- function() msm(state ~ years, subject = PTNUM, data = cav, qmatrix = q, deathexact = 4)
cat(median(replicate(3, system.time(fit())[["elapsed"]])))
"""
FIRST_FIT = "import support; support.cav_model().fit_ml(starts=1)"
FIRST_DRAWS = "import support; support.cav_model().sample(5, tune=5, chains=1, progressbar=False)"
LARGE_FIT = """
import measuring, pymc_ms as ms, studies
panel = studies.registry({size})
seconds, fit = measuring.once(lambda: ms.Model(studies.REGISTRY, panel).fit_ml())
assert fit.converged
print(seconds, measuring.peak_gigabytes())
"""


def step_seconds(compiled):
    options = {"draws": 100, "tune": 100, "chains": 1, "seed": 1, "progress_bar": False}
    seconds, trace = once(partial(nutpie.sample, compiled, **options))
    groups = ("sample_stats", "warmup_sample_stats")
    return seconds / sum(int(trace[group]["n_steps"].sum()) for group in groups)


def gradient():
    model, truth = cav_model(), cav_model(tol=1e-7).loglik(TABLE_1)
    plain = partial(oracle.cav_loglik, ms.datasets.cav(progressive=True), TABLE_1, reach=4.0)
    step = next(s for s in (0.5, 0.4, 0.3, 0.2, 0.1) if abs(plain(s) - truth) < 1e-3)
    ours = median(lambda: model.loglik_and_grad(TABLE_1), 20_000)
    baseline = median(partial(plain, step), 3)
    beside = f"NumPy, value only: {baseline * 1e3:.0f} ms"
    line("19-parameter model: value and gradient", f"{ours * 1e3:.2f} ms", "1.0 ms", beside)
    errors = [f"{abs(value - truth):.0e}" for value in (model.loglik(TABLE_1), plain(step))]
    line("… the error of that value", errors[0], "1e-03", f"NumPy: {errors[1]}")
    compiled = nutpie.compile_pymc_model(model.pymc_model)
    rule = model._sampler.observed.likelihood.rule
    mode = model.fit_map(starts=1).estimates.to_numpy()
    call = partial(model._objective.value_and_gradient, mode, rule)
    step, direct = np.mean([(step_seconds(compiled), median(call, 2000)) for _ in range(5)], axis=0)
    beside = f"directly, at the sampler's rule: {direct * 1e3:.2f} ms"
    line("… through PyMC, as a step of nutpie", f"{step * 1e3:.2f} ms", "20% more", beside)


def fits():
    searches = {
        "… one ML search from Table 1, with Hessian": ({"init": TABLE_1}, "2 s"),
        "… one ML search from crude rates": ({"starts": 1}, "2 s"),
        "… default `fit_ml()`, 12 starts": ({}, "5 s"),
    }
    for name, (options, target) in searches.items():
        seconds, fit = once(partial(cav_model().fit_ml, progressbar=False, **options))
        line(name, f"{seconds:.1f} s", target, f"to {fit.loglik:.3f}")


def posterior():
    seconds, fit = once(lambda: cav_model().sample(random_seed=1, progressbar=False))
    table, divergences = fit.summary(), count_divergences(fit.idata)
    quality = f"bulk ESS {table['ess_bulk'].min():.0f}, r_hat {table['r_hat'].max():.3f}"
    beside = f"{quality}, {divergences} divergences, {peak_gigabytes():.1f} GB"
    line("… 4 × 1,000 NUTS draws, building included", f"{seconds:.0f} s", "75 s", beside)


def msm_seconds():
    """The time of msm's reversible Markov fit, or NaN without it."""
    if not shutil.which("Rscript"):
        return np.nan
    result = subprocess.run(["Rscript", "-e", MSM], capture_output=True, text=True)
    return np.nan if result.returncode else float(result.stdout)


def reversible():
    panel = cav_panel(ms.datasets.cav())

    def model_of(family):
        return ms.Model(dict.fromkeys(REVERSIBLE_EDGES, family), panel)

    def markov():
        return model_of(ms.Exponential()).fit_ml(starts=1)

    ours, peer = np.mean([(median(markov, 30), msm_seconds()) for _ in range(8)], axis=0)
    beside = f"msm: {peer:.2f} s, {peer / ours:.0f} ×" if peer > 0 else "R or msm is absent"
    line("reversible Markov fit, from one start", f"{ours * 1e3:.0f} ms", "30 × msm", beside)
    model = model_of(ms.Weibull())
    seconds, fit = once(partial(model.fit_ml, starts=1, progressbar=False))
    ours = median(partial(model.loglik_and_grad, fit.estimates.to_numpy()), 100)
    beside = f"one ML search: {seconds:.0f} s"
    line("reversible Weibull model: a gradient", f"{ours * 1e3:.0f} ms", "10 ms", beside)


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        cold, warm, draws = (
            once(partial(in_new_process, code, **caches))[0]
            for code in (FIRST_FIT, FIRST_FIT, FIRST_DRAWS)
        )
    line("new process to a first ML result", f"{warm:.1f} s", "10 s", "")
    line("… with nothing cached", f"{cold:.0f} s", "60 s", "")
    line("… to first NUTS draws, with nothing cached", f"{cold + draws - warm:.0f} s", "90 s", "")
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
    in_new_process(FIRST_DRAWS)  # fills the caches on disk
    cav_model().loglik(TABLE_1)  # loads the kernel
    for part in (posterior, fits, gradient, reversible, start_up, scale):
        part()
