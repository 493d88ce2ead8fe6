"""All that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import xarray as xr

_ARVIZ_0 = az.__version__.startswith("0.")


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
