"""Compiling a graph once for each structure, whatever the numbers in it.

Everything in the graph that does not depend on its inputs is computed now, and handed to the
compiled function as data. So a model of the same form on other data finds its function ready.
"""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import compile as compile_function
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, io_toposort

from pymc_ms._filters import ignoring
from pymc_ms._library_settings import NOTICES, ONE_AT_A_TIME, strict_math
from pymc_ms.backend._compat import evaluate

_MOST_KEPT = 32
#: By structure. A PyTensor function has one set of working arrays, so each has a lock.
_FUNCTIONS: dict[Any, tuple[Any, threading.Lock]] = {}


def _is_plain(value: NDArray) -> bool:
    """Whether a value is part of a formula, as an index or the 2 of a square is."""
    if value.dtype.kind != "f":
        return True
    return value.size == 1 and value.item() in (0, 0.5, -0.5, 1, -1, 2, np.inf, -np.inf)


class Compiled:
    """A function of some tensors, which threads may share."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        numbers = {variable: index for index, variable in enumerate(inputs)}
        nodes = []
        fixed: dict[Any, None] = {}
        for node in io_toposort(inputs, outputs):
            if any(value in numbers for value in node.inputs):
                nodes.append(node)
                numbers |= {value: len(numbers) + i for i, value in enumerate(node.outputs)}
        for value in [*(v for node in nodes for v in node.inputs), *outputs]:
            if value not in numbers and isinstance(value.type, pt.TensorType):
                fixed[value] = None
        computed = [value for value in fixed if not isinstance(value, Constant)]
        known = dict(zip(computed, evaluate(computed), strict=True))

        packed, arguments, labels = pt.dvector(), [], {}
        pairs: dict[Any, Any] = {}
        floats, others = [np.zeros(1)], []
        for value in fixed:
            data = np.asarray(value.data if isinstance(value, Constant) else known[value])
            if any(isinstance(v, pytensor.compile.SharedVariable) for v in ancestors([value])):
                arguments.append(pairs.setdefault(value, value.type()))
                others.append(data)
                labels[value] = value.type
            elif _is_plain(data):
                pairs[value] = value.type.filter_variable(pt.constant(data))
                labels[value] = data.dtype.str, data.shape, data.tobytes()
            else:
                at = sum(map(len, floats))
                own = packed[at : at + data.size].reshape(data.shape) if data.ndim else packed[at]
                pairs[value] = value.type.filter_variable(own.astype(value.dtype))
                floats.append(data.astype(float).ravel())
                labels[value] = value.dtype, data.shape, at

        def label(value: Any) -> Any:
            return numbers[value] if value in numbers else labels.get(value, str(value))

        key = (*((node.op, *map(label, node.inputs)) for node in nodes), *map(label, outputs))
        key += tuple(value.type for value in inputs)
        with ONE_AT_A_TIME, strict_math(), ignoring(NOTICES):
            if key not in _FUNCTIONS:
                lifted, given = clone_replace(list(outputs), pairs), [*inputs, packed, *arguments]
                function = compile_function(given, lifted, mode="NUMBA", on_unused_input="ignore")
                function.trust_input = True
                _FUNCTIONS[key] = function, threading.Lock()
            self._function, self._lock = _FUNCTIONS[key] = _FUNCTIONS.pop(key)
            while len(_FUNCTIONS) > _MOST_KEPT:
                del _FUNCTIONS[next(iter(_FUNCTIONS))]
            self._data = np.concatenate(floats), *others
            self(
                *(np.zeros(value.type.shape) for value in inputs)
            )  # Numba compiles at a first call

    def __call__(self, *values: NDArray) -> list[NDArray]:
        with self._lock:
            return self._function(*values, *self._data)
