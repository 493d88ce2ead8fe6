"""Calls into PyMC and ArviZ, with all that differs between their two supported generations."""

import inspect
from collections.abc import Mapping
from importlib import import_module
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

from pymc_ms._filters import ignoring
from pymc_ms._messages import listing
from pymc_ms.errors import ModelError

_ARVIZ_0 = az.__version__.startswith("0.")
PYMC_5 = pm.__version__.startswith("5.")
_HAS_ADAPTATION = "adaptation" in inspect.signature(nutpie.sample).parameters

OBSERVED, SUBJECT_DIM = "panel", "subject"
#: Pareto smoothing fits a tail of five draws or more, which is at most a fifth of them.
_LEAST_LOO_DRAWS = 25
#: A log-likelihood that varies by less than this across the draws is a constant.
_ROUNDING = 1e-10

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
    with ignoring("", FutureWarning):  # of xarray, about ArviZ's own calls
        return [az.psense(idata, group=part, var_names=names) for part in ("prior", "likelihood")]


def pareto_smoothed(log_weights: NDArray) -> tuple[NDArray, float]:
    """Log weights with their largest smoothed, and the shape k of the Pareto tail that did so."""
    with np.errstate(all="ignore"), ignoring(""):
        if _ARVIZ_0:
            smoothed, k = az.psislw(log_weights.copy())
        else:  # which takes log-likelihoods, as for LOO
            smoothed, k = import_module("arviz_stats.base").array_stats.psislw(-log_weights)
    return smoothed, float(k)


def subject_labels(subjects: pd.Index) -> list[Any]:
    """The subjects as coordinates, which samplers take only as all integers or all text."""
    if subjects.dtype.kind in "iu":
        return subjects.tolist()
    text = [str(subject) for subject in subjects]
    return text if len(set(text)) == len(text) else [repr(subject) for subject in subjects]


def log_likelihood_of(idata: Any, subjects: pd.Index | None = None) -> xr.DataArray:
    """By chain, draw and subject: for ``subjects``, found by label, or for all as stored."""
    if "log_likelihood" not in groups_of(idata):
        raise ModelError(
            "PSIS-LOO needs each subject's log-likelihood, which this fit did not keep. Sample "
            "without idata_kwargs={'log_likelihood': False}."
        )
    values = get_group(idata, "log_likelihood")[OBSERVED].transpose("chain", "draw", SUBJECT_DIM)
    if subjects is None:
        return values
    places = values.get_index(SUBJECT_DIM).get_indexer(pd.Index(subject_labels(subjects)))
    if (places < 0).any():
        raise ModelError(
            f"The log_likelihood in fit.idata lacks the subjects {listing(subjects[places < 0])}. "
            "Leave its subject coordinate as sample() made it."
        )
    return values.isel({SUBJECT_DIM: places})


def leave_one_out(idata: Any, subjects: pd.Index | None = None) -> pd.DataFrame:
    """PSIS-LOO, indexed by subject as in `log_likelihood_of`: ``elpd`` and ``pareto_k``.

    A subject whose likelihood no coefficient changes, such as one with a single row, needs no
    importance sampling. Its ``elpd`` is that log-likelihood, and its ``pareto_k`` is 0.
    """
    values = log_likelihood_of(idata, subjects)
    if values.sizes["chain"] * values.sizes["draw"] < _LEAST_LOO_DRAWS:
        raise ModelError(f"PSIS-LOO needs {_LEAST_LOO_DRAWS} draws at the very least. Take more.")
    array = values.to_numpy()
    elpd, pareto_k = array[0, 0].copy(), np.zeros(array.shape[-1])
    if (varies := np.ptp(array, axis=(0, 1)) > _ROUNDING).any():
        varying = (values if varies.all() else values[..., varies]).to_dataset()
        data = make_idata({"posterior": get_group(idata, "posterior"), "log_likelihood": varying})
        scale = {"scale": "log"} if _ARVIZ_0 else {}  # whatever rcParams says
        with ignoring("Estimated shape parameter|The point-wise LOO"), np.errstate(all="ignore"):
            result = az.loo(data, pointwise=True, **scale)
        elpd[varies] = result.loo_i if _ARVIZ_0 else result.elpd_i
        pareto_k[varies] = result.pareto_k
    index = values.get_index(SUBJECT_DIM) if subjects is None else subjects
    return pd.DataFrame({"elpd": elpd, "pareto_k": pareto_k}, index)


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


def nutpie_settings(nuts: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of NUTS under nutpie's own names. By default it learns correlations."""
    nuts = dict(nuts)
    if not {"low_rank_modified_mass_matrix", "transform_adapt"} & set(nuts):
        nuts.setdefault("adaptation", "low_rank")
    if not _HAS_ADAPTATION and nuts.get("adaptation") in ("low_rank", "diag"):
        nuts["low_rank_modified_mass_matrix"] = nuts.pop("adaptation") == "low_rank"
    if "max_treedepth" in nuts:
        nuts["maxdepth"] = int(nuts.pop("max_treedepth"))
    return nuts


def nutpie_options(options: Mapping[str, Any], nuts: Mapping[str, Any]) -> dict[str, Any]:
    """`pm.sample`'s keywords for nutpie.

    PyMC 5 passes on little but ``nuts_sampler_kwargs``, which PyMC 6 has replaced by ``nuts``.
    """
    options, nuts = dict(options), nutpie_settings(nuts)
    if not PYMC_5:
        if "maxdepth" in nuts:
            nuts["max_treedepth"] = nuts.pop("maxdepth")
        return options | {"nuts": nuts}
    if "target_accept" in nuts:
        options["target_accept"] = nuts.pop("target_accept")
    nuts["cores"] = options["cores"]
    nuts["save_warmup"] = not options.get("discard_tuned_samples", True)
    options.pop("idata_kwargs", None)  # it always includes the transformed variables
    return options | {"nuts_sampler_kwargs": nuts, "tune": max(options["tune"], 1)}


def jax_options(options: Mapping[str, Any], nuts: Mapping[str, Any]) -> dict[str, Any]:
    """`pm.sample`'s keywords for NumPyro or BlackJAX, with all chains on one device."""
    options, nuts = dict(options), dict(nuts)
    is_numpyro = options["nuts_sampler"] == "numpyro"
    outer = {"chain_method": nuts.pop("chain_method", "sequential" if is_numpyro else "vectorized")}
    if "target_accept" in nuts:
        options["target_accept"] = nuts.pop("target_accept")
    if "max_treedepth" in nuts:
        nuts["max_tree_depth" if is_numpyro else "max_num_doublings"] = nuts.pop("max_treedepth")
    if PYMC_5:
        return options | {"nuts_sampler_kwargs": outer | {"nuts_kwargs": nuts}}
    return options | {"nuts": outer | nuts}
