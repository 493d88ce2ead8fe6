"""Costs and utilities, which may be uncertain: their means, and draws that calls can share."""

from numbers import Real
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.moments.means import mean
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable, as_tensor_variable
from pytensor.tensor.random.op import RandomVariable

from pymc_ms._messages import warn
from pymc_ms.backend._compat import evaluate, interpreted
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.prediction._estimand import read_number
from pymc_ms.priors._elicit import Between, Natural, as_dist

Worth: TypeAlias = float | TensorVariable | Between | Natural
#: The draws of an uncertain value, and the relative error in their mean that passes unremarked.
_DRAWS, _ERROR = 200_000, 0.01
#: The priors that each fit has met. A prior's place there is its seed, so that one object has the
#: same draws in every call, two objects have independent ones, and a script can be repeated.
_MET: WeakKeyDictionary[Fitted, list[object]] = WeakKeyDictionary()


class Uncertain(NamedTuple):
    """A value's mean, and its draws. A number has one."""

    mean: float
    draws: NDArray


def read_worth(fitted: Fitted, given: Any, name: str) -> Uncertain:
    """A number, a prior, or arithmetic on priors."""
    if isinstance(given, Real):
        number = read_number(given, name)
        return Uncertain(number, np.array([number]))
    value = as_dist(given, np.asarray, name, "finite") if isinstance(given, Between) else given
    value = value.dist if isinstance(value, Natural) else value
    value = value.to_pymc() if hasattr(value, "to_pymc") else value
    priors = _priors_in(value) if isinstance(value, TensorVariable) and not value.ndim else []
    if not priors or any(own.ndim or _has_random_parameters(own) for own in priors):
        raise ModelError(
            f"{name} takes a number, one prior with fixed parameters such as "
            f"pm.Gamma.dist(4, 0.01), or arithmetic on such priors; got {given!r}."
        )
    is_converted = isinstance(given, Between) or hasattr(given, "to_pymc")
    drawn = {own: _draws(fitted, given if is_converted else own, own) for own in priors}
    draws = evaluate(vectorize_graph(value, drawn)).astype(float)
    return Uncertain(_mean(value, draws, name), draws)


def _is_random(variable: Any) -> bool:
    return (
        isinstance(variable, TensorVariable)
        and variable.owner is not None
        and isinstance(variable.owner.op, RandomVariable | SymbolicRandomVariable)
    )


def _priors_in(value: TensorVariable) -> list[Any]:
    """The outermost random variables: not the components of a mixture."""
    every = [own for own in ancestors([value]) if _is_random(own)]
    return [own for own in ancestors([value], blockers=every) if _is_random(own)]


def _has_random_parameters(prior: Any) -> bool:
    return isinstance(prior.owner.op, RandomVariable) and any(
        map(_is_random, ancestors(prior.owner.inputs))
    )


def _draws(fitted: Fitted, key: object, prior: Any) -> TensorVariable:
    met = _MET.setdefault(fitted, [])
    if not any(own is key for own in met):
        met.append(key)
    place = next(place for place, own in enumerate(met) if own is key)
    many = change_dist_size(prior, (_DRAWS,))
    return as_tensor_variable(interpreted([], many, random_seed=_DRAWS + place)())


def _mean(value: TensorVariable, draws: NDArray, name: str) -> float:
    """In closed form where PyMC has one."""
    try:
        exact = float(evaluate(mean(value))) if _is_random(value) else None
    except UndefinedMomentException:
        exact = np.nan
    except NotImplementedError:
        exact = None
    if not np.isfinite(draws.mean() if exact is None else exact):
        raise ModelError(
            f"The prior of {name} has no finite mean, so nor has the expected value. Give one "
            "with lighter tails, such as a gamma."
        )
    error = draws.std() / np.sqrt(len(draws)) / np.abs(draws).mean()
    if exact is None and error > _ERROR:
        warn(
            f"The mean of {name} is known only to {error:.0%}, since its tails are heavy. Give a "
            "prior with lighter ones.",
            FitWarning,
        )
    return float(draws.mean()) if exact is None else exact
