"""Calls into PyMC and ArviZ, with all that differs between their two supported generations."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.pytensorf import compile as compile_function
from pytensor.compile.mode import Mode

_ARVIZ_0 = az.__version__.startswith("0.")
_PYMC_5 = pm.__version__.startswith("5.")


# For tiny graphs, which run in Python sooner than they compile.
_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def interpreted(inputs: list[Any], outputs: Any, **options: Any) -> Any:
    """A function that is not compiled."""
    return compile_function(inputs, outputs, mode=_INTERPRETED, **options)


def evaluate(outputs: Any) -> Any:
    """The value of a graph with no inputs."""
    with np.errstate(all="ignore"):
        return interpreted([], outputs)()


def draw(variable: Any, size: int, seed: Any) -> NDArray:
    """Draws of a random variable, one a row."""
    function = interpreted([], variable, random_seed=seed)
    with np.errstate(all="ignore"):
        return np.array([function() for _ in range(size)])


def power_scaling(idata: Any, names: list[str]) -> list[xr.Dataset]:
    """ArviZ's sensitivity of some variables to the prior, and to the likelihood."""
    if _ARVIZ_0:
        return [
            az.psens(idata, component=part, var_names=names) for part in ("prior", "likelihood")
        ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of xarray, about ArviZ's own calls
        return [az.psense(idata, group=part, var_names=names) for part in ("prior", "likelihood")]


def leave_one_out(idata: Any) -> pd.DataFrame:
    """PSIS-LOO by subject: ``elpd`` and ``pareto_k``."""
    result = az.loo(idata, pointwise=True)
    elpd = result.loo_i if _ARVIZ_0 else result.elpd_i
    return pd.DataFrame({"elpd": np.ravel(elpd), "pareto_k": np.ravel(result.pareto_k)})


def make_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """ArviZ's container: an ``InferenceData`` or a ``DataTree``."""
    return az.InferenceData(**groups) if _ARVIZ_0 else xr.DataTree.from_dict(dict(groups))


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add a group to ArviZ's container, or replace it."""
    if _ARVIZ_0:
        idata.extend(make_idata({name: group}), join="right")
    else:
        idata[name] = group


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Every group of ArviZ's container."""
    return {
        name: get_group(idata, name) for name in (idata.groups() if _ARVIZ_0 else idata.children)
    }


def get_group(idata: Any, name: str) -> xr.Dataset:
    """One group of ArviZ's container."""
    return idata[name] if _ARVIZ_0 else idata[name].to_dataset()


def with_low_rank_metric(options: Mapping[str, Any]) -> dict[str, Any]:
    """`pm.sample`'s options, with nutpie set to learn correlations unless they say otherwise."""
    key = "nuts_sampler_kwargs" if _PYMC_5 or "nuts_sampler_kwargs" in options else "nuts"
    given = options.get(key) or {}
    default: dict[str, Any] = {"low_rank_modified_mass_matrix": True}
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        default = {"adaptation": "low_rank"}
    if {"adaptation", "low_rank_modified_mass_matrix", "transform_adapt"} & set(given):
        default = {}
    return {**options, key: {**default, **given}}
