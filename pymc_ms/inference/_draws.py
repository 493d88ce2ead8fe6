"""Between arrays of coefficients and ArviZ's labelled variables."""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_ms.backend._blocks import term_dim, variable_name
from pymc_ms.backend._compat import get_group
from pymc_ms.design._design import Design


def to_dataset(design: Design, draws: NDArray) -> xr.Dataset:
    """A variable for each block, from draws shaped (chain, draw, coefficient)."""
    blocks = [block for block in design.blocks if block.terms]
    return xr.Dataset(
        {variable_name(b): (("chain", "draw", term_dim(b)), draws[..., b.indices]) for b in blocks},
        {"chain": range(draws.shape[0]), "draw": range(draws.shape[1])}
        | {term_dim(block): block.terms for block in blocks},
    )


def to_array(design: Design, posterior: Any) -> NDArray:
    """The inverse of `to_dataset`."""
    blocks = [posterior[variable_name(block)] for block in design.blocks if block.terms]
    nothing = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], 0))
    return np.concatenate([nothing, *(b.transpose("chain", "draw", ...) for b in blocks)], axis=-1)


def evenly(draws: NDArray, size: int) -> NDArray:
    """At most ``size`` rows, spread over all chains."""
    flat = draws.reshape(-1, draws.shape[-1])
    return flat[np.linspace(0, len(flat) - 1, min(size, len(flat))).astype(int)]


def count_divergences(idata: Any) -> int:
    """After tuning. A step method that has none gives 0."""
    return int(np.sum(get_group(idata, "sample_stats").get("diverging", 0)))


def mixing(design: Design, draws: NDArray) -> pd.DataFrame:
    """Effective sample sizes and R-hat, by coefficient."""
    data = xr.Dataset({"x": (("chain", "draw", "coefficient"), draws)})
    unknown = np.full(draws.shape[-1], np.nan)
    chains, length = draws.shape[:2]
    with np.errstate(all="ignore"):
        columns = {
            "ess_bulk": az.ess(data, method="bulk")["x"] if length >= 4 else unknown,
            "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95))["x"]
            if length >= 4
            else unknown,
            "r_hat": az.rhat(data)["x"] if length >= 4 and chains > 1 else unknown,
        }
    return pd.DataFrame({name: np.asarray(v) for name, v in columns.items()}, design.names)
