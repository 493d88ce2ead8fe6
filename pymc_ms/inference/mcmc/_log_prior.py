"""The density of the prior at each draw of a posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace, vectorize_graph

from pymc_ms.backend._compat import interpreted


def log_prior(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """The log density of each free variable and potential, at every draw."""
    values = {rv: rv.type() for rv in model.free_RVs}
    terms = {rv.name: pm.logp(rv, values[rv], warn_rvs=False).sum() for rv in model.free_RVs}
    terms |= {potential.name: potential for potential in model.potentials}
    batches = {
        v: pt.tensor(dtype=v.dtype, shape=(None, None, *v.type.shape)) for v in values.values()
    }
    outputs = vectorize_graph(clone_replace(list(terms.values()), values), batches)
    function = interpreted(list(batches.values()), outputs, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        densities = function(
            *(posterior[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in values)
        )
    data = {name: (("chain", "draw"), value) for name, value in zip(terms, densities, strict=True)}
    return xr.Dataset(data, {dim: posterior[dim] for dim in ("chain", "draw")})
