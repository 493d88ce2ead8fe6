"""The two kinds of PyMC variable in a multi-state model: a block of coefficients, and the panel.

`pm.CustomDist` would do, but it makes a class for each variable. PyMC keeps such classes in its
tables for good, and with them the data. PyTensor's caches keep Ops too. So here the data belong to
an input of the graph, and last as long as some copy of that graph does.
"""

import weakref
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import collect_default_updates
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param


class PriorRV(SymbolicRandomVariable):
    """A vector of coefficients. ``prior`` has its ``draw``, ``logp`` and ``support_point``."""

    prior: Any = None
    default_output = 0
    _print_name = ("Prior", "\\operatorname{Prior}")

    def __eq__(self, other: Any) -> bool:
        """Two priors whose draws are made alike may still differ in their densities."""
        return getattr(other, "prior", None) is self.prior and super().__eq__(other)

    __hash__ = SymbolicRandomVariable.__hash__


@_logprob.register(PriorRV)
def _prior_logp(op: PriorRV, values: Any, size: Any, context: Any, *_: Any, **__: Any) -> Any:
    return op.prior.logp(values[0], context)


@_support_point.register(PriorRV)
def _prior_support_point(op: PriorRV, rv: Any, size: Any, context: Any, *_: Any) -> Any:
    return op.prior.support_point(rv, size, context)


def add_prior(name: str, prior: Any, context: Any, dim: str) -> Any:
    """Add a block to the current model. ``prior`` is its transform too."""
    size = normalize_size_param(())
    inputs = [size.type(), context.type()]
    value = prior.draw(inputs[1], inputs[0])
    updates = collect_default_updates(inputs=inputs, outputs=[value])
    generators = ",[rng]" * len(updates)
    op = PriorRV(
        inputs=[*inputs, *updates],
        outputs=[value, *updates.values()],
        extended_signature=f"[size],(c){generators}->(n){generators}",
    )
    op.prior = prior
    variable = op(size, context, *updates)
    return pm.modelcontext(None).register_rv(variable, name, dims=(dim,), default_transform=prior)


class _Reference:
    """A weak reference. A pickled copy is a strong one, since nothing else may hold its target."""

    def __init__(self, target: Any, is_strong: bool = False) -> None:
        self.get, self._kept = weakref.ref(target), target if is_strong else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reference, (self.get(), True)


class MultiStateRV(RandomVariable):
    """Each subject's history. ``observed`` has its ``logp``, and can ``simulate`` it."""

    __props__ = (*RandomVariable.__props__, "reference")
    name, signature, dtype = "MultiState", "(p,s)->()", "float64"
    _print_name = ("MultiState", "\\operatorname{MultiState}")

    def __init__(self, reference: _Reference, **options: Any) -> None:
        super().__init__(**options)
        self.reference = reference

    @property
    def observed(self) -> Any:
        return self.reference.get()

    def __str__(self) -> str:
        return "MultiState_rv"

    def rng_fn(self, rng: np.random.Generator, parameters: Any, size: Any) -> Any:
        return self.observed.simulate(parameters, rng)


@_logprob.register(MultiStateRV)
def _panel_logp(op: MultiStateRV, values: Any, *inputs: Any, **_: Any) -> Any:
    return op.observed.logp(values[0], _matrix(inputs[-1]))


@_support_point.register(MultiStateRV)
def _panel_support_point(op: MultiStateRV, *_: Any) -> Any:
    return pt.as_tensor(op.observed.seen)


def add_panel(name: str, observed: Any, parameters: Any, dim: str) -> Any:
    """Add the observed variable to the current model."""
    size = pytensor.shared(np.int64(len(observed.seen)), name=f"{name}_size")
    size.tag.observed = observed  # the one strong reference; copies of an input keep its tag
    rng = pytensor.shared(np.random.default_rng())
    variable = MultiStateRV(_Reference(observed)).make_node(rng, (size,), parameters).outputs[1]
    return pm.modelcontext(None).register_rv(variable, name, observed=observed.seen, dims=(dim,))


def parameters_of(variable: Any) -> Any:
    """The kernel's parameters, by period and slot, in the graph that holds this variable."""
    return _matrix(variable.owner.inputs[-1])


def _matrix(parameters: Any) -> Any:
    return parameters[(0,) * (parameters.ndim - 2)]
