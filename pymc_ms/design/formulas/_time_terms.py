"""How the terms of a formula depend on time: as polynomials, or through steps.

This is read from the expressions themselves. Evaluating them at a few times could miss a bend or
a jump that lies between those.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from pymc_ms.design.formulas._parsing import mentioned, parse

#: Functions that act on each row by itself, and so give a step when they are given steps.
_ROW_BY_ROW = {"where", "logical_and", "logical_or", "logical_not", "logical_xor"}
_METHODS = {"add": ast.Add, "sub": ast.Sub, "mul": ast.Mult, "div": ast.Div, "pow": ast.Pow}


class UnsupportedTermError(Exception):
    """A term, which is the argument, is neither a polynomial in one time nor made of steps."""


class Threshold(NamedTuple):
    """Where a comparison with a time changes its value."""

    clock: str
    value: float
    #: Whether it has already changed at the value itself.
    is_inclusive: bool


class _Form(NamedTuple):
    """What an expression holds: products of times, each a sorted tuple of clocks; and steps."""

    products: frozenset[tuple[str, ...]] = frozenset({()})
    steps: frozenset[Threshold] = frozenset()

    @property
    def degree(self) -> int:
        return max(map(len, self.products))

    def plus(self, other: "_Form") -> "_Form":
        return _Form(self.products | other.products, self.steps | other.steps)

    def times(self, other: "_Form") -> "_Form":
        products = (tuple(sorted(a + b)) for a in self.products for b in other.products)
        return _Form(frozenset(products), self.steps | other.steps)


_CONSTANT = _Form()


class TimeTerms(NamedTuple):
    """The times in one formula."""

    #: The highest power of each clock.
    degrees: dict[str, int]
    #: By clock, and then in the order in which they come.
    thresholds: list[Threshold]
    #: The factors that hold a step, as they are spelt in the names of terms.
    stepping: set[str]


def read_time_terms(
    formula: str, where: str, clocks: Mapping[str, str], highest: Mapping[str, int]
) -> TimeTerms:
    """``clocks`` gives the clock that each name reads, and ``highest`` each clock's top power."""
    degrees = dict.fromkeys(highest, 0)
    thresholds: set[Threshold] = set()
    stepping: set[str] = set()
    for term in parse(formula, where):
        form = _CONSTANT
        for factor in term.factors:
            try:
                own = _of_factor(factor.expr, factor.eval_method.value == "python", clocks)
            except (ArithmeticError, SyntaxError, UnsupportedTermError):
                raise UnsupportedTermError(str(term)) from None
            form = form.times(own)
            stepping |= {factor.expr} if own.steps else set()
        if (form.steps and form.degree) or len({step.clock for step in form.steps}) > 1:
            raise UnsupportedTermError(str(term))
        for product in filter(None, form.products):
            if len(set(product)) > 1 or len(product) > highest[product[0]]:
                raise UnsupportedTermError(str(term))
            degrees[product[0]] = max(degrees[product[0]], len(product))
        thresholds |= form.steps
    in_order = sorted(thresholds, key=lambda step: (step.clock, step.value, not step.is_inclusive))
    return TimeTerms(degrees, in_order, stepping)


def compared_names(formula: str, where: str, names: Iterable[str]) -> set[str]:
    """Those of the names that stand in a comparison by size."""
    found: set[str] = set()
    for term in parse(formula, where):
        for factor in (f for f in term.factors if f.eval_method.value == "python"):
            for node in ast.walk(_tree(factor.expr)):
                if isinstance(node, ast.Compare):
                    found.update(filter(None, map(_name_of, ast.walk(node))))
    return found.intersection(names)


def _tree(expression: str) -> ast.expr:
    quoted = re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", expression)
    return ast.parse(quoted.strip(), mode="eval").body


def _name_of(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def _of_factor(expression: str, is_code: bool, clocks: Mapping[str, str]) -> _Form:
    if not is_code:
        return _Form(frozenset({(clocks[expression],)})) if expression in clocks else _CONSTANT
    if mentioned(expression).isdisjoint(clocks):
        return _CONSTANT
    return _form(_tree(expression), clocks)


def _form(node: ast.expr, clocks: Mapping[str, str]) -> _Form:
    if not any(_name_of(part) in clocks for part in ast.walk(node)):
        return _CONSTANT
    if (name := _name_of(node)) is not None:
        return _Form(frozenset({(clocks[name],)}))
    match node:
        case ast.Call(ast.Name("I"), [inner]) | ast.UnaryOp(_, inner):
            return _form(inner, clocks)
        case ast.Call(ast.Attribute(inner, "astype"), [kind]):
            form = _form(inner, clocks)
            if not form.degree or "float" in ast.unparse(kind):
                return form
        case ast.Call(ast.Attribute(left, method), [right], []) if method in _METHODS:
            return _of_operation(left, _METHODS[method](), right, clocks)
        case ast.Call(ast.Attribute(ast.Name("np"), function), parts, []) if (
            function in _ROW_BY_ROW
        ):
            form = _CONSTANT
            for part in parts:
                form = form.plus(_form(part, clocks))
            if not form.degree:
                return form
        case ast.BinOp(left, operator, right):
            return _of_operation(left, operator, right, clocks)
        case ast.Compare(left, [ast.Gt() | ast.GtE() | ast.Lt() | ast.LtE() as order], [right]):
            line = _line(ast.BinOp(left, ast.Sub(), right), clocks)
            if line.clock is not None and line.slope:
                is_inclusive = isinstance(order, ast.GtE | ast.Lt) == (line.slope > 0)
                step = Threshold(line.clock, 0.0 - line.level / line.slope, is_inclusive)
                return _Form(steps=frozenset({step}))
    raise UnsupportedTermError


def _of_operation(
    left: ast.expr, operator: ast.operator, right: ast.expr, clocks: Mapping[str, str]
) -> _Form:
    first, second = _form(left, clocks), _form(right, clocks)
    if isinstance(operator, ast.Add | ast.Sub) or not (first.degree or second.degree):
        return first.plus(second)
    if isinstance(operator, ast.Mult) or (isinstance(operator, ast.Div) and not second.degree):
        return first.times(second)
    if isinstance(operator, ast.Pow) and second == _CONSTANT:
        power, form = _line(right, clocks).level, _CONSTANT
        if power in range(10):
            for _ in range(int(power)):
                form = form.times(first)
            return form
    raise UnsupportedTermError


class _Line(NamedTuple):
    level: float
    slope: float = 0.0
    clock: str | None = None


def _line(node: ast.expr, clocks: Mapping[str, str]) -> _Line:
    """An expression of numbers that is linear in one clock."""
    if (name := _name_of(node)) is not None and name in clocks:
        return _Line(0.0, 1.0, clocks[name])
    match node:
        case ast.Constant(int(number) | float(number)):
            return _Line(float(number))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, inner):
            factor = ast.Constant(-1 if isinstance(sign, ast.USub) else 1)
            return _line(ast.BinOp(factor, ast.Mult(), inner), clocks)
        case ast.BinOp(left, operator, right):
            a, b = _line(left, clocks), _line(right, clocks)
            clock, is_one = a.clock or b.clock, not (a.clock and b.clock)
            if isinstance(operator, ast.Add) and is_one:
                return _Line(a.level + b.level, a.slope + b.slope, clock)
            if isinstance(operator, ast.Sub) and is_one:
                return _Line(a.level - b.level, a.slope - b.slope, clock)
            if isinstance(operator, ast.Mult) and is_one:
                return _Line(a.level * b.level, a.level * b.slope + a.slope * b.level, clock)
            if isinstance(operator, ast.Div) and not b.clock:
                return _Line(a.level / b.level, a.slope / b.level, clock)
    raise UnsupportedTermError
