"""One run of the chains, here or on an executor; and joining runs."""

from collections.abc import Callable, Mapping
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_ms._filters import ignoring
from pymc_ms._library_settings import NOTICES, ONE_AT_A_TIME, strict_math
from pymc_ms._parallel import run_all
from pymc_ms._progress import progress
from pymc_ms.backend._compat import get_group, groups_of, make_idata, set_group
from pymc_ms.inference.mcmc._arguments import Arguments, Run


def sample_here(model: pm.Model, arguments: Arguments, run: Run) -> Any:
    """`pm.sample`, which would otherwise write into the dictionaries that it is given."""
    options = {k: dict(v) if isinstance(v, dict) else v for k, v in arguments.for_run(run).items()}
    if "callback" in options:  # the user's own code runs under the user's own settings
        run_there: Any = copy_context().run
        options["callback"] = partial(run_there, arguments.options["callback"])
    with ONE_AT_A_TIME, strict_math(), ignoring(NOTICES):
        idata = pm.sample(model=model, **options)
    if arguments.options.get("idata_kwargs", {}).get("include_transformed"):
        return idata
    # PyMC 5 leaves nutpie's own coordinates among the coefficients.
    for name, group in groups_of(idata).items():
        inner = [v.name for v in model.value_vars if v.name in group and v.name not in model]
        if inner and name in ("posterior", "warmup_posterior"):
            unused = [dim for variable in inner for dim in group[variable].dims[2:]]
            set_group(idata, name, group.drop_vars(inner + unused, errors="ignore"))
    return idata


def _call_back(callback: Callable[..., Any], chain: int, trace: Any, draw: Any) -> None:
    callback(trace=trace, draw=draw._replace(chain=chain))


def _chain(
    sample: Callable[[Arguments, Run], Any], arguments: Arguments, task: tuple[int, Run]
) -> dict[str, xr.Dataset]:
    chain, run = task
    options: dict[str, Any] = arguments.options | {"chains": 1, "cores": 1, "progressbar": False}
    if not isinstance(options.get("initvals", {}), Mapping):
        options["initvals"] = options["initvals"][chain]
    if "callback" in options:
        options["callback"] = partial(_call_back, options["callback"], chain)
    return groups_of(sample(arguments._replace(options=options), run))


def sample_on(
    executor: Any, sample: Callable[[Arguments, Run], Any], arguments: Arguments, run: Run
) -> Any:
    """A task for each chain, with a seed of its own."""
    (draws, seed, target_accept), chains = run, []
    seeds = np.random.default_rng(seed).integers(2**30, size=arguments.options["chains"])
    tasks = list(enumerate(Run(draws, own, target_accept) for own in seeds.tolist()))
    with progress("Chains", len(seeds), arguments.shown) as advance:
        for groups in run_all(partial(_chain, sample, arguments), tasks, executor):
            chains.append(groups)
            advance(1)
    return _joined(chains, "chain")


def _joined(parts: list[dict[str, xr.Dataset]], dim: str) -> Any:
    groups = dict(parts[0])
    for name in (name for name, group in groups.items() if dim in group.dims):
        joined = xr.concat([part[name] for part in parts], dim, data_vars="all", join="outer")
        groups[name] = joined.assign_coords({dim: range(joined.sizes[dim])})
    return make_idata(groups)


def extended(idata: Any, more: Any) -> Any:
    """Each chain, followed by the same chain of a later run."""
    joined = _joined([groups_of(idata), groups_of(more)], "draw")
    times = [get_group(part, "posterior").attrs.get("sampling_time", 0) for part in (idata, more)]
    if all(times):
        joined["posterior"].attrs["sampling_time"] = sum(times)
    return joined


def finished_part(idata: Any, names: list[str]) -> Any:
    """Without the NaN that an interrupted run leaves. Chains are cut to keep the most draws."""
    posterior = get_group(idata, "posterior")
    if not all(name in posterior for name in names):
        raise KeyboardInterrupt
    first = posterior[names[0]]
    lengths = first.notnull().all(first.dims[2:]).sum("draw").to_numpy()
    if not lengths.any():
        raise KeyboardInterrupt
    if (lengths == first.sizes["draw"]).all():
        return idata
    length = max(lengths, key=lambda own: own * (lengths >= own).sum())
    kept = {"chain": np.flatnonzero(lengths >= length), "draw": slice(length)}
    for name in ("posterior", "sample_stats"):
        set_group(idata, name, get_group(idata, name).isel(kept))
    return idata


def resampled(idata: Any, places: NDArray) -> Any:
    """With these draws of each chain. A divergence stays, at the nearest draw that is kept."""
    groups, chosen = groups_of(idata), xr.DataArray(places, dims=("chain", "draw"))
    flags = groups["sample_stats"].get("diverging")
    for name in ("posterior", "sample_stats"):
        own = groups[name].as_numpy().drop_vars("draw").isel(draw=chosen)
        groups[name] = own.assign_coords(draw=range(places.shape[1]))
    if flags is not None:
        kept = np.zeros(places.shape, bool)
        for chain, draw in np.argwhere(flags.to_numpy()):
            kept[chain, np.abs(places[chain] - draw).argmin()] = True
        groups["sample_stats"]["diverging"] = ("chain", "draw"), kept
    return make_idata(groups)


def thinned(idata: Any, stride: int) -> Any:
    """With one draw of each chain in so many."""
    sizes = get_group(idata, "posterior").sizes
    places = np.tile(np.arange(0, sizes["draw"], stride), (sizes["chain"], 1))
    return idata if stride == 1 else resampled(idata, places)
