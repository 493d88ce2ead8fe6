"""The PyTensor Op around the two kernels."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_ms._numerics.jit import source_digest
from pymc_ms.families._registry import family_code, register
from pymc_ms.kernels._base import Likelihood
from pymc_ms.kernels._packing import Packed, pack, part, subject_order
from pymc_ms.kernels.markov._likelihood import MarkovLikelihood
from pymc_ms.kernels.semi_markov._likelihood import SemiMarkovLikelihood

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (MarkovLikelihood, SemiMarkovLikelihood)}


#: Where the first part of `pack_inputs` begins.
HEADER = 5


def pack_inputs(owners: NDArray, plan: Packed, rule: Packed) -> Packed:
    """Each period's subject, a plan and a rule. A sampler compiles for seconds for each input."""
    numbers = np.concatenate([plan.numbers, rule.numbers])
    return pack([owners, plan.integers, rule.integers, np.array([len(plan.numbers)]), numbers])


def _caller(run: Any) -> Any:
    """The Op's computation, written so that both Python and Numba can run it."""
    flat = np.ascontiguousarray

    def call(parameters: NDArray, integers: NDArray, numbers: NDArray) -> tuple[NDArray, NDArray]:
        integers, numbers = flat(integers), flat(numbers)
        split = part(integers, 3)[0]
        packed = (part(integers, 1), numbers[:split], part(integers, 2), numbers[split:])
        order = subject_order(packed[2])
        size = len(order)
        loglik, gradient = np.zeros(size), np.zeros(parameters.shape)
        run((flat(parameters), packed, order, (loglik, gradient, np.zeros(0, np.int64)), 0.0))
        for subject in range(size):
            if np.isnan(loglik[subject]):
                loglik[subject] = -np.inf
        return loglik, gradient

    return call


class LikelihoodOp(Op):
    """Each subject's log-likelihood, and its gradient, from one call of a kernel.

    The inputs are the parameters (period × slot), and the two arrays of `pack_inputs`. Those are
    data rather than part of the Op, so a compiled graph can be cached whatever their size, and a
    rule can be changed without compiling again.
    """

    __props__ = ("kind", "codes")

    def __init__(self, likelihood: Likelihood) -> None:
        self.kind = type(likelihood).__name__
        families = [hazard.family for hazard in likelihood.process.hazards]
        self.codes = tuple(sorted(set(map(family_code, families))))
        self._custom = [family.custom for family in families if family.custom is not None]

    def load(self) -> Any:
        """The kernel, once it and any custom family are compiled in this process."""
        for custom in self._custom:
            register(custom)
        return _KINDS[self.kind].kernel()

    def make_node(self, *inputs: Any) -> Apply:
        parameters, *data = (pt.as_tensor_variable(value) for value in inputs)
        return Apply(self, [parameters.astype("float64"), *data], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[NDArray], output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = self.compute(*inputs)

    def compute(self, *inputs: NDArray) -> tuple[NDArray, NDArray]:
        """The two outputs, from arrays."""
        return _caller(lambda arguments: self.load()(*arguments))(*inputs)

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        node, shapes = arguments[-2:]  # PyTensor 2 passes the graph first, and PyTensor 3 does not
        return [(node.inputs[1][node.inputs[1][1] - 1] + 1,), tuple(shapes[0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] * 2 for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        by_data = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            note = "The likelihood has first derivatives only: difference its gradient."
            return [grad_not_implemented(self, 0, inputs[0], note), *by_data]
        owners = inputs[1][HEADER : HEADER + inputs[0].shape[0]]
        return [outputs[1] * cotangents[0][owners][:, None], *by_data]

    L_op = pullback


@register_funcify_default_op_cache_key(LikelihoodOp)
def _funcify(op: LikelihoodOp, node: Apply, **_: Any) -> tuple[Any, int]:
    op.load()
    # The second value is part of PyTensor's cache key, which would otherwise outlive an edit.
    return numba_njit(_caller(_KINDS[op.kind].call_kernel)), source_digest(__name__)


@node_rewriter([LikelihoodOp])
def _register_with_jax(*_: Any) -> None:
    """Changes nothing. JAX is slow to import, so that waits until a graph is bound for it."""
    import_module("pymc_ms.backend._jax")


if "pymc_ms_jax" not in optdb:
    optdb.register("pymc_ms_jax", in2out(_register_with_jax), "jax", position=100)


def as_data(name: str, array: NDArray) -> Any:
    """An input that is no constant of the graph, so that compiled graphs can be cached."""
    return pytensor.shared(array, name=name)


class SymbolicLikelihood:
    """The Op with its data, and a handle on its rule. ``owners`` is each period's subject."""

    def __init__(self, name: str, likelihood: Likelihood, owners: NDArray, rule: Packed) -> None:
        self._owners, self._plan, self._rule = owners, likelihood.packed, rule
        arrays = pack_inputs(owners, self._plan, rule)._asdict()
        self._inputs = [as_data(f"{name}_{kind}", array) for kind, array in arrays.items()]
        self._op = LikelihoodOp(likelihood)

    def __call__(self, parameters: Any) -> Any:
        """Each subject's log-likelihood."""
        return self._op(parameters, *self._inputs)[0]

    @property
    def rule(self) -> Packed:
        """How it is integrated. Setting this also changes functions that are already compiled."""
        return self._rule

    @rule.setter
    def rule(self, rule: Packed) -> None:
        self._rule, arrays = rule, pack_inputs(self._owners, self._plan, rule)
        for shared, array in zip(self._inputs, arrays, strict=True):
            shared.set_value(array)
