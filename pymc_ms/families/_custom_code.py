"""Turning a PyTensor expression into a compiled family.

PyTensor's own Numba code allocates arrays and calls the C library for each number, which is
several times too slow here. So the common operations are rewritten on lanes, and only the rest
are called as PyTensor compiles them.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numba
import pytensor
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import get_scalar_type
from pytensor.tensor.elemwise import Elemwise

from pymc_ms._numerics import elementary, lanes
from pymc_ms._numerics.elementary import exp, log
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import WIDTH, Lanes, largest, maximum, minimum, where_less
from pymc_ms.errors import ModelError

#: By the name of the scalar Op. A truth value is 0 or 1.
_TEMPLATES = {
    "Sub": "{0} - {1}",
    "TrueDiv": "{0} / {1}",
    "Neg": "-{0}",
    "Sqr": "{0} * {0}",
    "Reciprocal": "1.0 / {0}",
    "Abs": "maximum({0}, -{0})",
    "Identity": "{0}",
    "Second": "{1}",
    "Exp": "exp({0})",
    "Expm1": "expm1({0})",
    "Log": "where_less({0}, 0.0, nan, log({0}))",
    "Log1p": "log1p({0})",
    "Softplus": "softplus({0})",
    "Sigmoid": "exp(-softplus(-{0}))",
    "Log1mexp": "where_less({0}, -0.7, log1p(-exp({0})), log(-expm1({0})))",
    "LT": "where_less({0}, {1}, 1.0, 0.0)",
    "GT": "where_less({1}, {0}, 1.0, 0.0)",
    "LE": "where_less({1}, {0}, 0.0, 1.0)",
    "GE": "where_less({0}, {1}, 0.0, 1.0)",
    "EQ": "where_less({0}, {1}, 0.0, where_less({1}, {0}, 0.0, 1.0))",
    "AND": "{0} * {1}",
    "OR": "maximum({0}, {1})",
    "Switch": "where_less(0.0, {0} * {0}, {1}, {2})",
    "Pow": "exp({1} * where_less({0}, 0.0, nan, log({0})))",
}
#: The log of the shortest time at which the expression is evaluated.
_SHORTEST = -600.0
_FOLDS = {"Add": " + ", "Mul": " * "}
_FRAME = """
def tabulate(request):
    parameters, _, log_ratio, tape, log_times, out, size, _ = request
    ratio = exp(splat(log_ratio))
    {before}
    for i in range(0, size, WIDTH):
        log_time = load(tape, log_times + i)
        time = exp(maximum(log_time, SHORTEST))
        {inside}
        write_rows(tape, out + i, size, ({rows},), log_time, (log_ratio, ratio))
"""


@inlined
def _write_rows(
    tape: Any,
    at: int,
    size: int,
    rows: tuple[Lanes, ...],
    log_time: Lanes,
    ratios: tuple[float, Lanes],
) -> None:
    """Store the rows, with finite stand-ins where the expression has over- or underflowed."""
    (log_ratio, ratio), cumulative, log_hazard = ratios, rows[0], rows[1]
    if largest(_SHORTEST - log_time) > 0:  # go on as the power of time that it is there
        below = where_less(1e-250, cumulative, minimum(log_time - _SHORTEST, 0.0), 0.0)
        power = where_less(below, 0.0, exp(log_hazard + _SHORTEST - log(cumulative)), 1.0)
        cumulative, log_hazard = cumulative * exp(power * below), log_hazard + (power - 1.0) * below
    is_spent = where_less(cumulative, 1e150, 0.0, 1.0)
    lanes.store(tape, at, ratio * minimum(cumulative, 1e150))
    log_hazard = where_less(0.0, is_spent, 0.0, maximum(log_hazard, -700.0))
    # At the shortest times 0/0 is common, and carries no weight.
    log_hazard = where_less(
        cumulative, 1e-100, where_less(log_hazard, 1e3, log_hazard, -700.0), log_hazard
    )
    lanes.store(tape, at + size, log_hazard + log_ratio)
    for row in range(2, len(rows)):
        slope = where_less(maximum(rows[row], -rows[row]), 1e200, rows[row], 0.0)
        slope = where_less(-700.0, log_hazard, slope, 0.0) if row % 2 else ratio * slope
        lanes.store(tape, at + row * size, slope)


class _Translator:
    def __init__(self, time: Any, parameters: Sequence[Any]) -> None:
        self.before = [f"p{i} = splat(parameters[{i}])" for i in range(len(parameters))]
        self.inside: list[str] = []
        self.scalar_nodes: list[Any] = []
        self._names = {time: "time"} | {p: f"p{i}" for i, p in enumerate(parameters)}
        self._varies = {"time"}

    def name(self, variable: Any) -> str:
        """Write what computes a variable, once, outside the loop unless it depends on time."""
        if variable in self._names:
            return self._names[variable]
        node = variable.owner
        if isinstance(variable, Constant) and variable.data.ndim == 0:
            return f"splat({float(variable.data)!r})"
        if node is not None and isinstance(node.op, CheckAndRaise):
            return self.name(node.inputs[0])  # the links keep the parameters in range
        if node is None or variable.ndim or not isinstance(node.op, Elemwise):
            raise ModelError(
                f"Custom: the expression uses {node.op if node else variable}, but may only apply "
                "elementwise operations to t, the parameters and numbers. Write sums term by "
                "term, and pass any other variable as a parameter."
            )
        inputs = [self.name(value) for value in node.inputs]
        name = self._names[variable] = f"v{len(self._names)}"
        if self._varies.intersection(inputs):
            self._varies.add(name)
        lines = self.inside if name in self._varies else self.before
        lines.append(f"{name} = {self._expression(variable, inputs, name in self._varies)}")
        return name

    def _expression(self, variable: Any, inputs: list[str], varies: bool) -> str:
        node, op = variable.owner, variable.owner.op.scalar_op
        kind, power = type(op).__name__, getattr(node.inputs[-1], "data", None)
        if kind == "Pow" and power is not None and power in range(-8, 9) and power != 0:
            return f"{'1.0 / ' * int(power < 0)}({' * '.join(inputs[:1] * abs(int(power)))})"
        if kind in _FOLDS:
            return _FOLDS[kind].join(inputs)
        if kind == "Cast" and variable.dtype.startswith("float"):
            return inputs[0]
        if kind in _TEMPLATES and (kind not in ("AND", "OR") or len(inputs) == 2):
            return _TEMPLATES[kind].format(*inputs)
        results = self._call(node, inputs, varies)
        pick = f"[{variable.index}]" if len(node.outputs) > 1 else ""
        picked = ", ".join(f"{results}[{index}]{pick}" for index in range(WIDTH if varies else 1))
        return f"gather({picked})" if varies else f"splat({picked})"

    def _call(self, node: Any, inputs: list[str], varies: bool) -> str:
        """Write the calls of a scalar Op, a lane at a time. All of its outputs share them."""
        if node in self._names:
            return self._names[node]
        op, function = node.op.scalar_op, f"f{len(self.scalar_nodes)}"
        self.scalar_nodes.append(op.make_node(*(get_scalar_type(v.dtype)() for v in node.inputs)))
        casts = [f"numba.{v.dtype.replace('bool', 'boolean')}" for v in node.inputs]

        def call(index: int) -> str:
            pairs = zip(casts, inputs, strict=True)
            return f"{function}({', '.join(f'{cast}(lane({n}, {index}))' for cast, n in pairs)}), "

        lines, count = (self.inside, WIDTH) if varies else (self.before, 1)
        name = self._names[node] = f"v{len(self._names)}"
        # The comment keeps the source, and so the family's code, different for another Op.
        lines.append(f"{name} = {''.join(map(call, range(count)))}  # {ascii(str(op))}")
        return name


def translate(time: Any, parameters: Sequence[Any], rows: Sequence[Any]) -> tuple[str, list[Any]]:
    """The source of a function that answers a `HazardRequest`, and the scalar Ops that it calls."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        rows = rewrite_graph(clone_replace(list(rows)), include=("canonicalize", "stabilize"))
    translator = _Translator(time, parameters)
    names = [translator.name(row) for row in rows]
    source = _FRAME.format(
        before="\n    ".join(translator.before),
        inside="\n        ".join(translator.inside),
        rows=", ".join(names),
    )
    return source, translator.scalar_nodes


class CustomCode:
    """What `translate` wrote, with the number by which compiled code knows it."""

    def __init__(self, source: str, scalar_nodes: Sequence[Any]) -> None:
        self._source, self._scalar_nodes = source, scalar_nodes
        self.code = 2**60 + int(hashlib.sha256(source.encode()).hexdigest()[:15], 16)

    def compile(self, request_type: Any) -> Any:
        """Compile the source, which holds no text of the user's."""
        names = {**vars(lanes), **vars(elementary), "write_rows": _write_rows, "numba": numba}
        names |= {"SHORTEST": _SHORTEST, "nan": math.nan, "inf": math.inf, "__name__": __name__}
        for index, node in enumerate(self._scalar_nodes):
            function = numba_funcify(node.op, node=node)
            names[f"f{index}"] = function[0] if isinstance(function, tuple) else function
        exec(self._source, names)
        return numba.njit((request_type,), error_model="numpy")(names["tabulate"])
