"""All that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import inspect
from collections.abc import Mapping
from typing import Any

import arviz as az
import nutpie
import pymc as pm
import xarray as xr

_ARVIZ_0 = az.__version__.startswith("0.")
_PYMC_5 = pm.__version__.startswith("5.")


def make_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """ArviZ's container: an ``InferenceData`` or a ``DataTree``."""
    return az.InferenceData(**groups) if _ARVIZ_0 else xr.DataTree.from_dict(dict(groups))


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add a group to ArviZ's container, or replace it."""
    if _ARVIZ_0:
        idata.extend(make_idata({name: group}), join="right")
    else:
        idata[name] = group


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
