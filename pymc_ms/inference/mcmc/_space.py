"""The space that the chains move in: its map to the coefficients, and the log prior there.

With only normal priors that is NumPy, and nothing is compiled. Otherwise it is the graph of the
PyMC model's priors, which is compiled once for each structure. The likelihood is in neither.
"""

from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.replace import clone_replace

from pymc_ms._library_settings import ONE_AT_A_TIME
from pymc_ms.backend._compat import evaluate
from pymc_ms.backend._compiled import Compiled
from pymc_ms.backend._variables import Variables
from pymc_ms.design._study import Study
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference.mcmc._pilot import Pilot
from pymc_ms.inference.search._coordinates import are_normal, prior_coordinates
from pymc_ms.inference.search._whitened import Whitened
from pymc_ms.priors._given import GivenPrior
from pymc_ms.priors._hyper import random_inputs
from pymc_ms.priors._priors import Priors


class Space(Protocol):
    """The posterior's mode is near the origin, and its spread near 1."""

    size: int
    #: Whether the correlations are taken out too.
    is_whitened: bool

    def coefficients(self, point: NDArray) -> NDArray: ...

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        """The log prior, and the gradient by the point of that plus a function of coefficients."""

    def posterior(self, points: NDArray) -> xr.Dataset:
        """The PyMC model's variables, from points by chain and draw."""


class _Normal(Whitened):
    """The search's own coordinates."""

    is_whitened = True

    def posterior(self, points: NDArray) -> xr.Dataset:
        return to_dataset(self.design, np.apply_along_axis(self.coefficients, -1, points))


class _OfGraph:
    """The value variables of a PyMC model, end to end."""

    is_whitened = False

    def __init__(self, model: pm.Model, variables: Variables) -> None:
        self._model = model
        self._shapes = [_shape(model, rv) for rv in model.free_RVs]
        self._ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        self.size, n_coefficients = (
            int(self._ends[-1]),
            sum(len(b.terms) for b, _ in variables.blocks),
        )
        point, gradient = (
            pt.tensor(dtype="float64", shape=(n,)) for n in (self.size, n_coefficients)
        )
        pairs = {}
        for rv, shape, end in zip(model.free_RVs, self._shapes, self._ends, strict=True):
            own = point[int(end - np.prod(shape)) : int(end)].reshape(shape)
            own += _middle(model, rv)
            pairs[model.rvs_to_values[rv]] = model.rvs_to_values[rv].type.filter_variable(own)
        values = pt.concatenate([rv.ravel() for rv in model.free_RVs])
        coefficients, values, log_prior = clone_replace(
            [*model.replace_rvs_by_values([variables.coefficients, values]), model.logp()], pairs
        )
        pulled = pt.grad(log_prior + (coefficients * gradient).sum(), point)
        self._function = Compiled([point, gradient], [coefficients, values, log_prior, pulled])
        self._nothing = np.zeros(n_coefficients)

    def coefficients(self, point: NDArray) -> NDArray:
        return self._function(point, self._nothing)[0]

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        log_prior, pulled = self._function(point, gradient)[2:]
        return float(log_prior), pulled

    def posterior(self, points: NDArray) -> xr.Dataset:
        model, sizes, data = self._model, points.shape[:2], {}
        values = np.apply_along_axis(
            lambda p: self._function(p.copy(), self._nothing)[1], -1, points
        )
        parts = np.split(values, self._ends[:-1], axis=-1)
        for rv, shape, own in zip(model.free_RVs, self._shapes, parts, strict=True):
            usual = [f"{rv.name}_dim_{axis}" for axis in range(len(shape))]
            dims = "chain", "draw", *model.named_vars_to_dims.get(rv.name, usual)
            data[rv.name] = dims, own.reshape(*sizes, *shape)
        coords = {name: list(labels) for name, labels in model.coords.items()}
        return xr.Dataset(data, {"chain": range(sizes[0]), "draw": range(sizes[1])} | coords)


def _shape(model: pm.Model, rv: pt.TensorVariable) -> tuple[int, ...]:
    """Found without a draw, which a flat prior does not have."""
    if rv.name in model.named_vars_to_dims:
        return tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims[rv.name])
    return tuple(evaluate(rv.shape)) if None in rv.type.shape else rv.type.shape


def _middle(model: pm.Model, rv: pt.TensorVariable) -> NDArray:
    """Where a hyperparameter's value variable starts. That of a block starts at 0."""
    transform = model.rvs_to_transforms[rv]
    if transform is not None and transform.name in ("scaled", "standardised"):
        return np.zeros(1)[0]
    held = GivenPrior(rv, transform, random_inputs(rv), "").held()
    middle = held.middle() if transform is None else held.to_line(held.middle())
    return np.nan_to_num(evaluate(middle), posinf=0.0, neginf=0.0)


def prior_model(study: Study, priors: Priors, pilot: Pilot) -> tuple[pm.Model, Variables]:
    """The PyMC model without its likelihood."""
    with ONE_AT_A_TIME, pm.Model(model=None) as model:
        return model, Variables(study, priors, pilot.parameterisation)


def make_space(study: Study, priors: Priors, pilot: Pilot, has_cycles: bool) -> Space:
    """The one that suits the priors."""
    design = study.design
    if are_normal(priors) and len(design.names) == design.n_searched and not design.splines:
        assert pilot.optimum is not None
        return _Normal(design, prior_coordinates(study, priors), pilot.optimum, has_cycles)
    with ONE_AT_A_TIME:
        return _OfGraph(*prior_model(study, priors, pilot))
