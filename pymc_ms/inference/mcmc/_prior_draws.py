"""Draws from the prior, and its density at other draws. Neither runs the data's likelihood."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.replace import clone_replace, vectorize_graph

from pymc_ms.backend._compat import draw, get_group, interpreted, make_idata
from pymc_ms.backend._variables import Variables
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.inference._draws import to_array, to_dataset
from pymc_ms.inference._result import PRIOR, Result
from pymc_ms.inference.search._coordinates import prior_coordinates
from pymc_ms.priors._priors import Priors


def sample_prior(study: Study, priors: Priors, size: int, seed: Any) -> Result:
    """Independent draws; or, with a prior on a quantity, thinned draws by NUTS."""
    if (source := priors.joint.robust) is None:
        draws = _draws(study, priors, size, seed)
    else:
        rng = np.random.default_rng(seed)
        parts = (
            _draws(study, priors.component(b), size, int(rng.integers(2**30)))
            for b in (False, True)
        )
        draws = np.where(rng.random((size, 1)) < source.robust, *parts)
    idata_maker = partial(make_idata, {"prior": to_dataset(study.design, draws)})
    return Result(PRIOR, draws[0].mean(axis=0), idata_maker, np.ones(draws.shape[-1], bool))


def _draws(study: Study, priors: Priors, size: int, seed: Any) -> NDArray:
    parameterisation = prior_coordinates(study, priors).parameterisation
    with pm.Model(model=None) as model:
        variables = Variables(study, priors, parameterisation)
    if priors.quantities:
        options = {
            "nuts_sampler": "nutpie",
            "quiet": True,
            "compute_convergence_checks": False,
        }
        idata = pm.sample(
            3 * size, chains=1, model=model, random_seed=seed, target_accept=0.9, **options
        )
        draws = to_array(study.design, get_group(idata, "posterior"))[:, ::3]
    else:
        try:
            draws = draw(variables.coefficients, size, seed)[None]
        except NotImplementedError:
            raise ModelError(
                "A flat prior has no draws. Give every coefficient a proper one."
            ) from None
    return draws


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
