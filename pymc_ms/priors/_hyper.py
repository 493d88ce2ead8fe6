"""Hierarchical priors: the random parameters of a prior become variables of the model."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

#: By PyMC model, the variable of each random parent, so that all its observe calls share those.
_REGISTERED: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def is_random(variable: Any) -> bool:
    """Whether this is the value of a distribution."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _parents(values: Sequence[Any]) -> list[Any]:
    """The nearest random variables behind some values."""
    random = [variable for variable in ancestors(values) if is_random(variable)]
    return [variable for variable in ancestors(values, blockers=random) if is_random(variable)]


def random_inputs(dist: Any) -> list[Any]:
    """The parameters of a distribution that are random. A mixture's components are not."""
    behind = set(_parents([pm.logp(dist, np.full((1,) * dist.ndim, 0.5), warn_rvs=False)]))
    return list(dict.fromkeys(v for v in dist.owner.inputs if behind.intersection(ancestors([v]))))


class Standardise(Transform):
    """Coordinates for a normal prior with a random mean and sd.

    They standardise the product of that prior and a normal approximation to the likelihood, whose
    log is ``evidence``·x − ``information``·x²/2. With no information that is the non-centred form.
    With no ``evidence`` the coordinates are only scaled: a mean of 0 times the shrinkage would send
    PyTensor 2's rewrites of the gradient round in a loop.
    """

    name = "standardised"

    def __init__(self, information: Any = 0.0, evidence: float | None = None) -> None:
        self._information, self._evidence = information, evidence

    def _moments(self, inputs: Sequence[Any]) -> tuple[Any, Any]:
        mean, sd = inputs[-2:]
        shrinkage = 1 / (1 + self._information * sd**2)
        centre = mean if self._evidence is None else (mean + self._evidence * sd**2) * shrinkage
        return centre, sd * pt.sqrt(shrinkage)

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs)
        return (value - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs)
        return mean + sd * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._moments(inputs)[1]) + 0 * value


class Hyperparameters:
    """Adds each random parent to the current model, once; or with ``held``, a typical value."""

    def __init__(self, prefix: str, held: bool) -> None:
        self._prefix, self._held = prefix, held
        self._known = {} if held else _REGISTERED.setdefault(pm.modelcontext(None).root, {})

    def resolve(self, dist: Any, inputs: Sequence[Any], key: str) -> list[Any]:
        """A distribution's random parameters, in terms of the model's variables."""
        is_normal, values = isinstance(dist.owner.op, pm.Normal.rv_type), []
        for value in inputs:
            place = dist.owner.inputs.index(value) - 2
            name = f"{key}.{('mu', 'sigma')[place] if is_normal else f'parameter_{place + 1}'}"
            pairs = {parent: self._variable(parent, name) for parent in _parents([value])}
            changed = {old: new for old, new in pairs.items() if old is not new}
            values.append(
                pairs.get(value, value)
                if value in pairs or not changed
                else graph_replace(value, changed)
            )
        return values

    def _variable(self, parent: Any, name: str) -> Any:
        model = pm.Model.get_context(error_if_none=False)
        if not self._held and parent in model.rvs_to_values:
            return parent
        if parent not in self._known:
            inputs = random_inputs(parent)
            pairs = dict(zip(inputs, self.resolve(parent, inputs, name), strict=True))
            pairs = {old: new for old, new in pairs.items() if old is not new}
            dist = change_dist_size(
                graph_replace(parent, pairs) if pairs else parent, (), expand=True
            )
            if self._held:
                self._known[parent] = pt.specify_shape(support_point(dist), parent.type.shape)
            else:
                label = (parent.name or self._prefix + name).replace("/", "\N{DIVISION SLASH}")
                while model.name_for(label) in model.named_vars:
                    label += "_"
                self._known[parent] = model.register_rv(dist, label)
        return self._known[parent]
