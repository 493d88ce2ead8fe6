"""`Outcome`: the distribution of a measurement in one hidden state."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import logit

from pymc_ms._messages import listing
from pymc_ms.errors import ModelError
from pymc_ms.families import _outcome_code as code
from pymc_ms.families._base import is_tensor
from pymc_ms.families._outcome_code import LOG, LOGIT, Form

__all__ = ["KNOWN", "LOG", "LOGIT", "Outcome", "OutcomeData", "outcome_data"]

#: The distributions that a file may name.
KNOWN = code.by_name()
#: PyMC squares some of these, so that no check of its own shows their domain.
_POSITIVE, _WHOLE = {"sigma", "tau"}, {"n", "N", "k"}


class OutcomeData(NamedTuple):
    """What an `Outcome` holds. Arrays of free parameters are by parameter and row, and linked."""

    form: Form
    #: By parameter: a formula, a number or a tensor.
    values: Mapping[str, Any]
    is_discrete: bool

    @property
    def name(self) -> str:
        return getattr(self.form.dist, "__name__", type(self.form.dist).__name__)

    @property
    def numbers(self) -> list[float]:
        return [float(self.values[name]) for name in self.form.numbers]

    def __repr__(self) -> str:
        given = (
            f"{name}={'a tensor' if is_tensor(v) else repr(v)}" for name, v in self.values.items()
        )
        return f"Outcome({', '.join([self.name, *given])})"

    def log_density(self, values: NDArray, free: NDArray) -> list[NDArray]:
        """By row: the log density, and then its derivative by each free parameter."""
        return code.log_density(self.form, values, free, self.numbers)

    def symbolic(self, values: Any, free: Sequence[Any]) -> Any:
        """The log density, from tensors."""
        return self.form.log_density(values, free, list(map(np.float64, self.numbers)))

    def draw(self, free: NDArray, rng: np.random.Generator) -> NDArray:
        """By row."""
        return code.draw(self.form, free, self.numbers, rng)

    def cdf(self, values: NDArray, free: NDArray, rng: np.random.Generator) -> NDArray:
        """By row."""
        return code.cdf(self.form, values, free, self.numbers, rng)

    def guesses(self, values: NDArray) -> NDArray:
        """Rows of linked parameters, some of which suit these values whatever their units."""
        sizes = np.abs(values[values != 0]) if values.any() else np.ones(1)
        mean, sd, logs = sizes.mean(), values.std() or sizes.mean(), np.log(sizes)
        far = [values.min() - sd, values.max() + sd]
        positive = [sd, mean, 1 / mean, sd**-2.0, logs.std() or 1.0, 2.5, sizes.min() / 2]
        options = {
            "": [np.median(values), logs.mean(), 0.0, *far],
            LOG: np.log(positive),
            LOGIT: logit([0.5, 0.1, 0.9]),
        }
        rows = list(product(*(options[link] for _, link in self.form.links)))
        return np.reshape(rows, (len(rows), len(self.form.links)))

    def supports(self, values: NDArray) -> NDArray:
        """Mask the values that have a finite density at some parameters."""
        is_found = np.zeros(len(values), bool)
        is_open = values % 1 == 0 if self.is_discrete else ~is_found
        for row in self.guesses(values) if len(values) else ():
            if not len(rest := np.flatnonzero(is_open & ~is_found)):
                break
            free = np.repeat(row[:, None], len(rest), axis=1)
            is_found[rest] = np.isfinite(self.log_density(values[rest], free)[0])
        return is_found


class Outcome:
    """The distribution of a column's values in one state, for the ``outcomes=`` of a `Model`.

    A parameter's link follows its domain, and shows in the names of its coefficients:
    ``"ill~fev.mu[acute]"``, ``"ill~fev.log_sigma[Intercept]"``, ``"ill~cough.logit_p[Intercept]"``.

    Parameters
    ----------
    dist
        Any univariate PyMC distribution, such as ``pm.Normal``; or a function of the parameters
        that returns a ``.dist(...)``.
    **parameters
        Its parameters under PyMC's names. Each is a formula, a number that fixes it, or in
        `observe` a tensor. A vector, such as a categorical's ``p``, can only be fixed.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_ms as ms
    >>> ms.Outcome(pm.Normal, mu="acute", sigma="1")
    Outcome(Normal, mu='acute', sigma='1')
    """

    def __init__(self, dist: Callable[..., object], **parameters: str | float | ArrayLike) -> None:
        if is_tensor(dist) or not callable(dist):
            raise ModelError(
                "Outcome takes the distribution itself and then its parameters, as in "
                f"ms.Outcome(pm.Normal, mu='1', sigma='1'); got {dist!r}."
            )
        self._data = _read(dist, parameters)

    def __repr__(self) -> str:
        return repr(self._data)


def outcome_data(outcome: Outcome) -> OutcomeData:
    """The record behind a user's outcome."""
    return outcome._data  # noqa: SLF001


def _read(dist: Any, values: dict[str, Any]) -> OutcomeData:
    name = getattr(dist, "__name__", "the distribution")
    if hasattr(dist, "dist"):  # PyMC passes over a keyword that it does not know
        named = inspect.signature(dist.dist).parameters.values()
        known = [own.name for own in named if own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)]
        if known and (unknown := [key for key in values if key not in known]):
            raise ModelError(
                f"Outcome: {name} has no parameter {listing(unknown)}. It has {listing(known)}."
            )
    free = [key for key, value in values.items() if isinstance(value, str) or is_tensor(value)]
    numbers, constants = [], []
    for key, value in ((key, value) for key, value in values.items() if key not in free):
        array = np.asarray(value)
        if array.dtype.kind not in "iuf" or array.ndim > 1 or np.isnan(array).any():
            raise ModelError(
                f"Outcome: {key}= takes a formula such as '1' or 'age', or a number to hold it "
                f"fixed, not {value!r}."
            )
        if isinstance(value, Real) and key not in _WHOLE:
            numbers.append(key)
        else:
            values[key] = array.tolist()
            constants.append((key, tuple(values[key]) if array.ndim else values[key]))
    form = Form(dist, tuple((key, "") for key in free), tuple(numbers), tuple(constants))
    try:
        valid, variable = code.probe(form, [float(values[key]) for key in numbers])
    except (TypeError, ValueError, AttributeError, NotImplementedError, IndexError) as error:
        raise ModelError(
            f"Outcome: {name} cannot be made from {listing(values) or 'no parameters'} ({error}). "
            "Give its parameters under PyMC's names. One that is a whole number or a vector must "
            "be fixed; for a free categorical reading, use misclassification=."
        ) from None
    if variable.ndim or not len(valid):
        raise ModelError(
            f"Outcome: {name} must be for one number, and its fixed parameters must be valid; got "
            f"{ {key: value for key, value in values.items() if key not in free} }."
        )
    is_discrete = not variable.dtype.startswith("float")
    if whole := [key for key in free if key in _WHOLE and "Negative" not in name]:
        raise ModelError(f"Outcome: {whole[0]}= of {name} is a whole number, so it must be fixed.")
    links = tuple((key, _link(key, own)) for key, own in zip(free, valid.T, strict=True))
    return OutcomeData(form._replace(links=links), values, is_discrete)


def _link(name: str, valid: NDArray) -> str:
    if name in _POSITIVE:
        return LOG
    return "" if valid.min() < 0 else LOG if valid.max() > 1 else LOGIT
