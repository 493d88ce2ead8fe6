"""Chains on an executor. Each builds the PyMC model where it runs."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_ms._parallel import run_all
from pymc_ms._progress import progress
from pymc_ms.model._compat import get_group, groups_of, make_idata, set_group

#: PyTensor's compiler is not safe on two threads, so one process runs one chain at a time.
_ONE_AT_A_TIME = threading.Lock()


def _chain(build: Callable[[], Any], options: dict[str, Any], seed: int) -> dict[str, xr.Dataset]:
    own = {"chains": 1, "cores": 1, "random_seed": seed, "progressbar": False}
    with _ONE_AT_A_TIME:
        return groups_of(sample_here(build(), options | own))


def sample_here(model: pm.Model, options: dict[str, Any]) -> Any:
    """`pm.sample`, which would otherwise write into the dictionaries that it is given."""
    fresh = {key: dict(v) if isinstance(v, dict) else v for key, v in options.items()}
    # With fast math, new code rounds otherwise than cached code, and a seed would not repeat.
    with pytensor.config.change_flags(numba__fastmath=False):
        idata = pm.sample(model=model, **fresh)
    posterior = get_group(idata, "posterior")
    # PyMC 5 leaves nutpie's own coordinates among the coefficients.
    if inner := [v.name for v in model.value_vars if v.name in posterior and v.name not in model]:
        unused = [dim for name in inner for dim in posterior[name].dims[2:]]
        set_group(idata, "posterior", posterior.drop_vars(inner + unused, errors="ignore"))
    return idata


def sample_on(
    executor: Any, build: Callable[[], Any], options: dict[str, Any], shown: object
) -> Any:
    """A task for each chain, with a seed of its own."""
    seeds = np.random.default_rng(options.get("random_seed")).integers(
        2**30, size=options["chains"]
    )
    chains = []
    with progress("Chains", len(seeds), shown) as advance:
        for groups in run_all(partial(_chain, build, options), seeds.tolist(), executor):
            chains.append(groups)
            advance(1)
    groups = dict(chains[0])
    for name in (name for name, group in groups.items() if "chain" in group.dims):
        joined = xr.concat([own[name] for own in chains], "chain", data_vars="all", join="outer")
        groups[name] = joined.assign_coords(chain=range(len(chains)))
    return make_idata(groups)
