"""Reading the priors that a user gives."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.distributions.transforms import _default_transform
from pytensor.graph.replace import graph_replace
from pytensor.tensor.variable import TensorVariable
from scipy.linalg import block_diag
from scipy.special import logit

from pymc_ms._messages import listing, show
from pymc_ms.design._design import Block, Design
from pymc_ms.design.coefficients._kinds import KINDS
from pymc_ms.design.coefficients._names import assign, matching
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.errors import ModelError
from pymc_ms.priors._derived import Quantity, is_quantity, read_quantity
from pymc_ms.priors._elicit import Between, as_dist, on_link
from pymc_ms.priors._hyper import Hyperparameters, Standardise, is_random, random_inputs


class GivenPrior(NamedTuple):
    """A user's prior on a coefficient, and the map from its support to the real line, if any."""

    dist: TensorVariable
    transform: Any
    #: The distribution's parameters that are themselves random.
    inputs: list[Any]
    key: str

    def bind(self, values: list[Any]) -> "GivenPrior":
        """With these in place of its random parameters."""
        pairs = {old: new.astype(old.dtype) for old, new in zip(self.inputs, values, strict=True)}
        return self._replace(dist=graph_replace(self.dist, pairs)) if pairs else self

    def held(self) -> "GivenPrior":
        """With its random parameters at typical values."""
        return self.bind(Hyperparameters("", held=True).resolve(self.dist, self.inputs, ""))

    def to_line(self, value: Any) -> Any:
        return self.transform.forward(value, *self.dist.owner.inputs)

    def from_line(self, value: Any) -> Any:
        return self.transform.backward(value, *self.dist.owner.inputs)

    def log_slope(self, value: Any) -> Any:
        return self.transform.log_jac_det(value, *self.dist.owner.inputs)


class Joint(NamedTuple):
    """A normal prior on several coefficients, from earlier fits."""

    indices: NDArray
    mean: NDArray
    covariance: NDArray


class Priors(NamedTuple):
    """All that the user said. Other coefficients have the defaults of `Scaling`."""

    given: dict[int, GivenPrior]
    joint: Joint
    quantities: list[Quantity]
    #: Of a loaded fit: its description, and whether that has priors which are not above.
    saved: tuple[str, bool] | None = None

    @property
    def is_hierarchical(self) -> bool:
        return any(prior.inputs for prior in self.given.values())


def _is_fit(prior: object) -> bool:
    return hasattr(prior, "estimates") and hasattr(prior, "cov")


def read_priors(priors: Any, design: Design) -> Priors:
    """Match the keys to coefficients, and check the distributions."""
    priors = {"*": priors} if _is_fit(priors) else {} if priors is None else priors
    if not isinstance(priors, Mapping):
        raise ModelError(f"priors= maps coefficient names to priors; got {priors!r}.")
    blocks = {f"{block.name}[{term}]": block for block in design.blocks for term in block.terms}
    on_quantities = {k: p for k, p in priors.items() if k not in blocks and is_quantity(k)}
    matches = {
        k: _matches(k, p, blocks, design) for k, p in priors.items() if k not in on_quantities
    }
    chosen = assign({key: priors[key] for key in matches}, design.names, "priors=", matches)
    keys = {id(priors[key]): key for key in matches}
    given, from_fits = {}, {}
    for name, prior in chosen.items():
        if _is_fit(prior):
            from_fits[name] = prior
        else:
            dist = _on_link_scale(prior, name, blocks[name])
            given[design.position(name)] = _checked(
                dist, name, keys[id(prior)], blocks[name].kind.is_positive
            )
    quantities = [
        read_quantity(
            key, p if isinstance(p, Between) else _checked(_from_preliz(p), key, key).dist, design
        )
        for key, p in on_quantities.items()
    ]
    return Priors(given, _joint(from_fits, design), quantities)


def _matches(key: Any, prior: Any, blocks: Mapping[str, Block], design: Design) -> list[str]:
    """A wildcard reaches a smoothing or a group's sd only by naming that."""
    equal = design.constraints.get(key, key)
    if equal != key:
        reason = f"tied to {show(equal)}: use that name" if isinstance(equal, str) else "fixed"
        raise ModelError(f"{show(key)} in priors= is {reason}.")
    closed = {
        role
        for role, kind in KINDS.items()
        if kind.is_latent or (kind.is_hyperparameter and role not in str(key))
    }
    names = [
        name for name in matching(key, design.names, "priors=") if blocks[name].role not in closed
    ]
    if not names:
        raise ModelError(
            f"{show(key)} in priors= matches only a spline's coefficients or random effects, whose "
            "prior is part of the model. Give a prior to their 'log_smoothing' or '.sd' instead."
        )
    if _is_fit(prior):
        names = [
            n for n in names if n in prior.estimates.index and not blocks[n].kind.is_hyperparameter
        ]
        if not names:
            raise ModelError(
                f"The earlier fit in priors= has no coefficient that matches {show(key)} here. Its "
                f"coefficients are {listing(prior.estimates.index)}."
            )
    return names


def _joint(fits: Mapping[str, Any], design: Design) -> Joint:
    names, means, covariances = [], [], [np.empty((0, 0))]
    for fit in {id(fit): fit for fit in fits.values()}.values():
        own = [name for name in fits if fits[name] is fit]
        covariance = fit.cov.loc[own, own].to_numpy()
        if not np.isfinite(covariance).all() or np.linalg.matrix_rank(
            covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        ) < len(own):
            raise ModelError(
                "The earlier fit in priors= has no proper covariance, so it cannot be a prior. "
                "Refit it with fit_map() or sample(), or use a key that leaves out the "
                "coefficients with infinite intervals."
            )
        names += own
        means += list(fit.estimates[own])
        covariances.append(covariance)
    indices = np.array([design.position(name) for name in names], np.int64)
    return Joint(indices, np.array(means), block_diag(*covariances))


def _from_preliz(prior: Any) -> Any:
    if not hasattr(prior, "to_pymc"):
        return prior
    with ThreadPoolExecutor(
        1
    ) as pool:  # it acts otherwise in a model, which a new thread is not in
        return pool.submit(prior.to_pymc).result()


def _on_link_scale(prior: Any, name: str, block: Block) -> Any:
    if not isinstance(prior, Between):
        return _from_preliz(prior)
    parameter = block.name.rpartition(".")[2]
    if block.kind.is_positive:
        return pm.LogNormal.dist(*on_link(prior, np.log, show(name), "positive"))
    if parameter == "logit" and name.endswith(f"[{INTERCEPT}]"):
        return as_dist(prior, logit, show(name), "probabilities between 0 and 1")
    is_logged = parameter == "logit" or parameter.startswith("log_")
    return as_dist(prior, np.log if is_logged else np.asarray, show(name), "positive")


def _checked(prior: Any, name: str, key: str, is_positive: bool = False) -> GivenPrior:
    if not isinstance(prior, TensorVariable) or not is_random(prior):
        raise ModelError(
            f"The prior of {show(name)} must be a PyMC distribution such as "
            f"pm.Normal.dist(0, 1), not {prior!r}. To hold a coefficient at a value, use fix=."
        )
    if prior.name:
        raise ModelError(
            f"The prior of {show(name)} is a variable of a PyMC model. Make it with .dist(), as in "
            "pm.Normal.dist(0, 1)."
        )
    inputs = random_inputs(prior)
    if prior.ndim or not prior.dtype.startswith("float") or any(value.ndim for value in inputs):
        raise ModelError(
            f"The prior of {show(name)} must be continuous and for one number. To give several "
            "coefficients the same prior, put * in the key."
        )
    transform = _default_transform(prior.owner.op, prior)
    if is_positive and transform is None:
        raise ModelError(
            f"{show(name)} is a standard deviation, so its prior must be on positive numbers, "
            "such as pm.HalfNormal.dist(0.5)."
        )
    if inputs and isinstance(prior.owner.op, pm.Normal.rv_type):
        transform = Standardise()
    return GivenPrior(prior, transform, inputs, key)
