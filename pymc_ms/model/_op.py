"""The PyTensor Op around the semi-Markov kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_ms._numerics.jit import source_digest
from pymc_ms.likelihood.semi_markov._kernel import call_kernel, kernel
from pymc_ms.likelihood.semi_markov._layout import subject_order


def _caller(run: Any) -> Any:
    """The Op's computation, written so that both Python and Numba can run it."""
    flat = np.ascontiguousarray

    def call(
        parameters: NDArray,
        _: NDArray,
        plan: NDArray,
        times: NDArray,
        rule: NDArray,
        nodes: NDArray,
    ) -> tuple[NDArray, NDArray]:
        packed = (flat(plan), flat(times), flat(rule), flat(nodes))
        order = subject_order(packed[2])
        size = len(order)
        loglik, gradient = np.zeros(size), np.zeros(parameters.shape)
        run((flat(parameters), packed, order, (loglik, gradient, np.zeros(0, np.int64)), 0.0))
        for subject in range(size):
            if np.isnan(loglik[subject]):
                loglik[subject] = -np.inf
        return loglik, gradient

    return call


def _run_in_python(arguments: tuple[Any, ...]) -> None:
    kernel()(*arguments)


class SemiMarkovOp(Op):
    """Each subject's log-likelihood, and its gradient, from one call of the kernel.

    The inputs are the parameters (period × slot), the subject of each period, and the packed
    `Plan` and `Quadrature`. Those are data rather than part of the Op, so a compiled
    graph can be cached whatever their size, and a rule can be changed without compiling again.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        parameters, *data = (pt.as_tensor_variable(value) for value in inputs)
        return Apply(self, [parameters.astype("float64"), *data], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[NDArray], output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = _caller(_run_in_python)(*inputs)

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        node, shapes = arguments[-2:]  # PyTensor 2 passes the graph first, and PyTensor 3 does not
        return [(node.inputs[1][-1] + 1,), tuple(shapes[0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] * 2 for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        by_data = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            note = "The likelihood has first derivatives only: difference its gradient."
            return [grad_not_implemented(self, 0, inputs[0], note), *by_data]
        return [outputs[1] * cotangents[0][inputs[1]][:, None], *by_data]

    L_op = pullback


@register_funcify_default_op_cache_key(SemiMarkovOp)
def _funcify(op: SemiMarkovOp, node: Apply, **_: Any) -> tuple[Any, int]:
    kernel()
    # The second value is part of PyTensor's cache key, which would otherwise outlive an edit.
    return numba_njit(_caller(call_kernel)), source_digest(__name__)
