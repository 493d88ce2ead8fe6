"""The 19-parameter heart-transplant model, beside plain NumPy nested quadrature.

Run with `make benchmarks`. The baseline is the tests' independent likelihood, one nested
integral for each path, at the coarsest of its steps that is as accurate as the default `tol`.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import pymc_ms as ms

import oracle
from measuring import heading, line, median, once, peak_gigabytes
from support import TABLE_1, cav_model

FIRST_USE = """
import time, support
start = time.perf_counter()
support.cav_model().sample(5, tune=5, chains=1, progressbar=False)
print(time.perf_counter() - start)
"""


def first_use():
    """Seconds to a few NUTS draws in a new process: with empty caches, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        command = [sys.executable, "-W", "ignore", "-c", FIRST_USE]
        return [float(subprocess.check_output(command, env=os.environ | caches)) for _ in range(2)]


def main():
    warnings.simplefilter("ignore", ms.FitWarning)
    model, truth = cav_model(), cav_model(tol=1e-7).loglik(TABLE_1)
    plain = partial(oracle.cav_loglik, ms.datasets.cav(progressive=True), TABLE_1, reach=4.0)
    step = next(s for s in (0.5, 0.4, 0.3, 0.2, 0.1) if abs(plain(s) - truth) < 1e-3)
    baseline = median(partial(plain, step), 3)
    ours = median(lambda: model.loglik_and_grad(TABLE_1), 500)

    heading("work", "pymc_ms", "target", "NumPy baseline")
    line("value and gradient", f"{ours * 1e3:.2f} ms", "2 ms", f"{baseline * 1e3:.0f} ms, value")
    errors = (f"{abs(value - truth):.0e}" for value in (model.loglik(TABLE_1), plain(step)))
    line("error of that value", next(errors), "1e-03", next(errors))
    searches = {
        "ML search from Table 1, with Hessian": ({"init": TABLE_1}, "2 s"),
        "ML search from crude rates, with Hessian": ({"starts": 1}, "2 s"),
        "default ML fit, 12 starts": ({}, ""),
    }
    for name, (options, target) in searches.items():
        seconds, fit = once(partial(model.fit_ml, progressbar=False, **options))
        line(name, f"{seconds:.1f} s, to {fit.loglik:.3f}", target, "")
    seconds, fit = once(lambda: cav_model().sample(random_seed=1, progressbar=False))
    table, divergences = fit.summary(), int(fit.idata.sample_stats["diverging"].sum())
    line("4 × 1,000 NUTS draws, with set-up and checks", f"{seconds:.0f} s", "180 s", "")
    mixing = f"{table['ess_bulk'].min():.0f}; {table['r_hat'].max():.3f}; {divergences}"
    line("least bulk ESS; largest r_hat; divergences", mixing, "400; 1.01; 0", "")
    line("peak memory", f"{peak_gigabytes():.2f} GB", "2 GB", "")
    cold, warm = first_use()
    line("first use: compiling the kernel and the PyMC model", f"{cold - warm:.0f} s", "90 s", "")


if __name__ == "__main__":
    main()
