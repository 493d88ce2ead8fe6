"""One run of nutpie on the kernel itself, with no PyMC model to compile."""

import time
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from numpy.typing import NDArray
from nutpie.compiled_pyfunc import from_pyfunc

from pymc_ms._progress import progress
from pymc_ms.backend._compat import get_group, make_idata, nutpie_settings
from pymc_ms.inference.mcmc._arguments import Arguments, Run
from pymc_ms.inference.mcmc._space import Space
from pymc_ms.inference.mcmc._surrogate import Moving
from pymc_ms.likelihood._evaluator import UnreachableError

_POINT, _POLL = "point", 0.2


def log_density(space: Space, moving: Moving, point: NDArray) -> tuple[float, NDArray]:
    """What the chains sample, and its gradient. Where either is no number they are −inf and 0."""
    with np.errstate(all="ignore"):
        coefficients = space.coefficients(point)
        try:
            loglik, gradient = moving.objective.value_and_gradient(coefficients, moving.rule)
        except UnreachableError:
            return -np.inf, np.zeros(len(point))
        log_prior, gradient = space.add_prior(point, gradient + moving.slope)
        value = loglik + log_prior + float(moving.slope @ coefficients)
    return (
        (value, gradient)
        if np.isfinite(value + gradient.sum())
        else (-np.inf, np.zeros(len(point)))
    )


def sample_directly(space: Space, moving: Moving, arguments: Arguments, run: Run) -> Any:
    """ArviZ data. After Ctrl-C, the draws that were not reached are NaN."""
    options, shown = arguments.options, 0
    done: list[None] = []

    def record(point: NDArray) -> dict[str, NDArray]:
        done.append(None)
        return {_POINT: point.copy()}

    compiled = from_pyfunc(
        space.size,
        lambda: lambda point: log_density(space, moving, point),
        lambda *_: record,
        [np.dtype(float)],
        [(space.size,)],
        [_POINT],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, space.size),
    )
    tune, began = max(options["tune"], 1), time.perf_counter()
    settings = nutpie_settings(arguments.settings(run))
    settings |= {name: options[name] for name in ("chains", "cores")}
    settings |= {"draws": run.draws, "tune": tune, "seed": run.seed, "save_warmup": False}
    sampler = nutpie.sample(compiled, progress_bar=False, blocking=False, **settings)
    try:
        with progress(
            "Sampling", options["chains"] * (tune + run.draws), arguments.shown
        ) as advance:
            while True:
                try:
                    trace = sampler.wait(timeout=_POLL)
                    break
                except TimeoutError:
                    advance(-shown + (shown := len(done)))
    except KeyboardInterrupt:
        trace = sampler.abort()
    points = get_group(trace, "posterior")[_POINT].to_numpy()
    if not points.size:
        raise KeyboardInterrupt
    is_reached = xr.DataArray(np.isfinite(points).all(axis=-1), dims=("chain", "draw"))
    posterior = space.posterior(np.nan_to_num(points)).where(is_reached)
    posterior.attrs = {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": tune,
    }
    return make_idata({"posterior": posterior, "sample_stats": get_group(trace, "sample_stats")})
