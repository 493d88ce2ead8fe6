"""A PyMC distribution as functions of arrays: its log density with a gradient, its cdf, and draws.

A free parameter is on its linked scale, with a value for each row. A fixed one is as it was given.
"""

import threading
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import compile as compile_function
from pytensor.compile.mode import Mode

from pymc_ms._filters import ignoring
from pymc_ms._library_settings import NOTICES, ONE_AT_A_TIME, strict_math

LOG, LOGIT = "log", "logit"
#: The values at which a parameter's domain is probed.
_PROBES = -1.5, 0.2, 0.45, 2.5, 6.0
_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


class Form(NamedTuple):
    """A distribution with the names of its parameters. One form is compiled once."""

    dist: Any
    #: Each free parameter with its link; the fixed numbers' names; and whole numbers and vectors.
    links: tuple[tuple[str, str], ...]
    numbers: tuple[str, ...]
    constants: tuple[tuple[str, Any], ...]

    def variable(self, free: Sequence[Any], numbers: Sequence[Any]) -> Any:
        """The random variable, from tensors."""
        given: dict[str, Any] = {name: np.array(value) for name, value in self.constants}
        given |= zip(self.numbers, numbers, strict=True)
        for (name, link), value in zip(self.links, free, strict=True):
            given[name] = pt.exp(value) if link == LOG else pt.sigmoid(value) if link else value
        return getattr(self.dist, "dist", self.dist)(**given)

    def log_density(self, values: Any, free: Sequence[Any], numbers: Sequence[Any]) -> Any:
        """As a tensor."""
        variable = self.variable(free, numbers)
        return pm.logp(variable, values.astype(variable.dtype), warn_rvs=False)

    def inputs(self) -> tuple[Any, list[Any], list[Any]]:
        return (
            pt.dvector(),
            [pt.dvector() for _ in self.links],
            [pt.dscalar() for _ in self.numbers],
        )


def probe(form: Form, numbers: Sequence[float]) -> tuple[NDArray, Any]:
    """The rows of `_PROBES` that are valid for the free parameters, unlinked; and the variable."""
    function, variable = _checked(form)
    valid = []
    for row in product(_PROBES, repeat=len(form.links)):
        try:
            with np.errstate(all="ignore"):
                function(np.ones(1), *np.reshape(row, (-1, 1)), *numbers)
            valid.append(row)
        except ParameterValueError:
            pass
    return np.reshape(valid, (len(valid), len(form.links))), variable


@lru_cache(maxsize=256)
def _checked(form: Form) -> tuple[Any, Any]:
    values, free, numbers = form.inputs()
    outputs = form.log_density(values, free, numbers)
    options: dict[str, Any] = {"mode": _INTERPRETED, "on_unused_input": "ignore"}
    scalars = form.variable([own[0] for own in free], numbers)
    return pytensor.function([values, *free, *numbers], outputs, **options), scalars


@lru_cache(maxsize=256)
def _compiled(form: Form) -> tuple[Any, threading.Lock]:
    values, free, numbers = form.inputs()
    with ONE_AT_A_TIME, strict_math(), ignoring(NOTICES):
        density = form.log_density(values, free, numbers)
        slopes = pt.grad(density.sum(), free, disconnected_inputs="ignore") if free else []
        options: dict[str, Any] = {"mode": "NUMBA", "on_unused_input": "ignore"}
        function = compile_function([values, *free, *numbers], [density, *slopes], **options)
        function(np.ones(1), *np.ones((len(free), 1)), *np.ones(len(numbers)))  # Numba compiles now
    function.trust_input = True
    return function, threading.Lock()


def log_density(
    form: Form, values: NDArray, free: NDArray, numbers: Sequence[float]
) -> list[NDArray]:
    """By row: the log density, and then its derivative by each row of ``free``."""
    function, lock = _compiled(form)
    with lock:
        return function(*map(np.ascontiguousarray, (values, *free)), *map(np.array, numbers))


def draw(form: Form, free: NDArray, numbers: Sequence[float], rng: np.random.Generator) -> NDArray:
    """One value for each column of ``free``."""
    variable = form.variable(list(map(pt.as_tensor, free)), list(map(np.float64, numbers)))
    variable = pm.distributions.shape_utils.change_dist_size(variable, (free.shape[1],))
    seed = int(rng.integers(2**30))
    return compile_function([], variable, mode=_INTERPRETED, random_seed=seed)().astype(float)


def cdf(
    form: Form, values: NDArray, free: NDArray, numbers: Sequence[float], rng: np.random.Generator
) -> NDArray:
    """By row. Where PyMC has none, it is the fraction of a thousand draws."""
    variable = form.variable(list(map(pt.as_tensor, free)), list(map(np.float64, numbers)))
    try:
        logs = pm.logcdf(variable, values.astype(variable.dtype), warn_rvs=False)
    except NotImplementedError:
        draws = draw(form, np.tile(free, 1000), numbers, rng).reshape(1000, -1)
        return ((draws <= values).sum(axis=0) + 0.5) / 1001
    with np.errstate(all="ignore"):
        return np.exp(compile_function([], logs, mode=_INTERPRETED)())


def by_name() -> Mapping[str, Any]:
    """The distributions that a file may name."""
    names = (
        "AsymmetricLaplace Bernoulli Beta BetaBinomial Binomial Categorical Cauchy ChiSquared "
        "DiscreteUniform DiscreteWeibull ExGaussian Exponential Gamma Geometric Gumbel HalfCauchy "
        "HalfNormal HalfStudentT HurdleGamma HurdleLogNormal HurdleNegativeBinomial HurdlePoisson "
        "HyperGeometric InverseGamma Kumaraswamy Laplace Logistic LogitNormal LogNormal Moyal "
        "NegativeBinomial Normal OrderedLogistic OrderedProbit Pareto Poisson Rice SkewNormal "
        "SkewStudentT StudentT Triangular TruncatedNormal Uniform VonMises Wald Weibull "
        "ZeroInflatedBinomial ZeroInflatedNegativeBinomial ZeroInflatedPoisson"
    )
    return {name: getattr(pm, name) for name in names.split() if hasattr(pm, name)}
