"""Evaluating the Python in a formula, so that a row's value does not depend on the other rows.

Each sub-expression is tried on some of the fitted rows, shuffled and alone. One whose values then
change is frozen at what the fitted data gave.
"""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Callable, Collection, Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from pymc_ms._messages import listing, show
from pymc_ms.design.formulas._frozen import Computed, Constant, Frozen, Lookup, Rows, agree
from pymc_ms.errors import ModelError

#: The names of frozen values and of transforms' states begin so. No identifier does.
FROZEN, _STATE = "frozen ", "state "
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_CONTAINERS = (ast.keyword, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Slice, ast.Starred)
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_HARMLESS = {name: getattr(builtins, name) for name in ("abs", "bool", "float", "int", "str")}
_MOST_TRIED, _TRIED_ALONE = 2_000, 5


def read_python(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the name behind each identifier that stands for one in backticks."""
    taken, identifiers = set(re.findall(r"\w+", _QUOTED.sub(" ", text))), {}

    def rename(match: re.Match[str]) -> str:
        if (name := match[2]) is None:
            return match[0]
        if name.isidentifier() and not keyword.iskeyword(name):
            return f" {name} "
        if name not in identifiers:
            identifier = re.sub(r"\W", "_", name, flags=re.ASCII * (not _is_word(name)))
            identifier = "_" * (not identifier.isidentifier()) + identifier
            while identifier in taken or keyword.iskeyword(identifier):
                identifier += "_"
            taken.add(identifier)
            identifiers[name] = identifier
        return f" {identifiers[name]} "

    tree = ast.parse(_QUOTED.sub(rename, text).strip(), mode="eval").body
    return tree, {identifier: name for name, identifier in identifiers.items()}


def _is_word(name: str) -> bool:
    return ("_" + re.sub(r"\W", "_", name)).isidentifier()


def prune(node: Any, frozen: Container[str], stateful: bool = False) -> Any:
    """A copy with a name for each frozen sub-expression, and perhaps for transforms' states."""
    if isinstance(node, list):
        return [prune(item, frozen, stateful) for item in node]
    if not isinstance(node, ast.AST):
        return node
    source = ast.unparse(node) if isinstance(node, ast.expr) else ""
    if source and source in frozen:
        return ast.Name(FROZEN + source, ast.Load())
    pruned = type(node)(**{k: prune(v, frozen, stateful) for k, v in ast.iter_fields(node)})
    if stateful and isinstance(pruned, ast.Call) and _keeps_state(node):
        pruned.keywords.append(ast.keyword("_state", ast.Name(_STATE + source, ast.Load())))
    return pruned


def _called(node: ast.AST) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _keeps_state(node: ast.AST) -> bool:
    """Whether it calls one of formulaic's transforms that remember the fitted data themselves."""
    transform = TRANSFORMS.get(_called(node))
    return _called(node) != "Q" and getattr(transform, "__is_stateful_transform__", False)


def _is_data(value: Any) -> bool:
    """As against a method, an accessor or a grouping, which only the call on it turns into data."""
    if isinstance(value, list | tuple | dict):
        return all(map(pd.api.types.is_scalar, value.values() if type(value) is dict else value))
    is_array = hasattr(value, "__array__") and not isinstance(value, pd.DataFrame)
    return is_array or pd.api.types.is_scalar(value)


def _length(value: Any) -> int | None:
    return None if isinstance(value, dict) or not np.ndim(value) else len(value)


class Expression:
    """One factor of a formula that is written in Python, such as ``I(age - age.mean())``.

    ``names`` are those that stand for columns. ``is_foreign`` says that the text is from a file.
    """

    def __init__(self, text: str, names: Collection[str], is_foreign: bool = False) -> None:
        self.tree, self._aliases = read_python(text)
        self._names, self._is_foreign = frozenset(names), is_foreign
        self.columns = self._columns_of(self.tree)
        #: By the text of a sub-expression.
        self.frozen: dict[str, Frozen] = {}
        self.states: dict[str, Any] = {}
        self._pruned: ast.expr | None = None

    def uncoded(self) -> list[str]:
        """The columns that it uses outside ``C()``."""
        coded = [ast.unparse(node) for node in ast.walk(self.tree) if _called(node) == "C"]
        return self._columns_of(prune(self.tree, coded))

    def learn(self, rows: Rows, times: Collection[str]) -> None:
        """Freeze what reads these rows as a whole. ``times`` are names that have no data."""
        if len(rows.frame):
            self._learn(self.tree, rows, times)

    def evaluate(self, rows: Rows, functions: Mapping[str, Callable[..., Any]]) -> Any:
        """The factor's values. ``functions`` replace formulaic's own."""
        if self._pruned is None:
            self._pruned = self._compilable(self.tree, self.frozen, True)
        return self._run(self._pruned, rows, functions)

    def _columns_of(self, tree: ast.AST) -> list[str]:
        nodes = list(ast.walk(tree))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        names = {
            self._aliases.get(node.id, node.id)
            for node in nodes
            if isinstance(node, ast.Name) and node not in functions
        }
        quoted = [node for node in nodes if isinstance(node, ast.Call) and _called(node) == "Q"]
        names.update(getattr(name, "value", "") for node in quoted for name in node.args)
        return sorted(names & self._names)

    @staticmethod
    def _compilable(node: ast.AST, frozen: Container[str], stateful: bool) -> Any:
        return ast.fix_missing_locations(ast.Expression(prune(node, frozen, stateful)))

    def _run(self, tree: Any, rows: Rows, functions: Mapping[str, Any] | None = None) -> Any:
        scope: dict[str, Any] = {**TRANSFORMS, "Q": rows.frame.__getitem__, **(functions or {})}
        scope["__builtins__"] = _HARMLESS if self._is_foreign else vars(builtins)
        code = compile(tree, "<formula>", "eval")
        for name in (node.id for node in ast.walk(tree) if isinstance(node, ast.Name)):
            if name.startswith(FROZEN):
                source = name.removeprefix(FROZEN)
                scope[name] = copy.copy(self.frozen[source].at(rows, source))
            elif name.startswith(_STATE):
                scope[name] = self.states.setdefault(name.removeprefix(_STATE), {})
            elif (column := self._aliases.get(name, name)) in self.columns:
                scope[name] = rows.frame[column]
        return eval(code, scope)

    def _values(self, tree: Any, rows: Rows) -> Any:
        """None where it cannot be evaluated. If that matters, `evaluate` will say why."""
        try:
            value = self._run(tree, rows)
        except Exception:
            return None
        return value.__wrapped__ if isinstance(value, FactorValues) else value

    def _learn(self, node: ast.AST, rows: Rows, times: Collection[str]) -> None:
        columns, size = self._columns_of(node), len(rows.frame)
        if not columns or isinstance(node, ast.Name) or _called(node) == "Q":
            return
        source, known = ast.unparse(node), set(self.frozen)
        is_plain = isinstance(node, _CONTAINERS) or _called(node) in ("C", "I")
        original = None if is_plain or _keeps_state(node) else self._compilable(node, (), False)
        whole = original and self._values(original, rows)
        is_data = whole is not None and _is_data(whole)
        if is_data and not self._has_a_value_a_row(original, whole, rows):
            self._freeze(source, Constant(whole), columns, times)
            return
        for child in () if isinstance(node, _SCOPES) else ast.iter_child_nodes(node):
            self._learn(child, rows, times)
        if _keeps_state(node):  # it must meet all the rows before any trial on a few
            self._values(self._compilable(node, self.frozen, True), rows)
        if not is_data:
            return
        inner = [key for key in self.frozen if key not in known]
        is_by_row = self._is_by_row(self._compilable(node, self.frozen, True), rows)
        if is_by_row and not any(isinstance(self.frozen[key], Computed) for key in inner):
            return
        frozen: Frozen | None = self._as_lookup(original, whole, rows, columns)
        if frozen is None and not is_by_row:
            subjects = np.zeros(size) if rows.subjects is None else rows.subjects.to_numpy()
            inputs = {name: rows.frame[name].to_numpy() for name in columns}
            when = np.arange(size) if rows.times is None else rows.times
            frozen = Computed(
                subjects, when, inputs, np.asarray(whole), isinstance(whole, pd.Series)
            )
        if frozen is not None:
            self.frozen = {key: value for key, value in self.frozen.items() if key in known}
            self._freeze(source, frozen, columns, times)

    def _freeze(self, source: str, value: Frozen, used: list[str], times: Collection[str]) -> None:
        if running := [name for name in used if name in times]:
            raise ModelError(
                f"{show(source)} reads all rows at once, but {listing(running)} has no rows: it "
                "takes every value that a path can give it. Write a number in its place."
            )
        self.frozen[source] = value

    def _has_a_value_a_row(self, original: Any, whole: Any, rows: Rows) -> bool:
        """A repeated row tells those from a summary that has as many values, such as the levels."""
        size = len(rows.frame)
        if _length(whole) != size:
            return False
        longer = self._values(original, rows.take(np.r_[np.arange(size), 0]))
        return longer is None or _length(longer) == size + 1

    def _is_by_row(self, tree: Any, rows: Rows) -> bool:
        whole, size = np.asarray(self._values(tree, rows)), len(rows.frame)
        if _length(whole) != size:
            return False
        shuffled = np.random.default_rng(0).permutation(size)[:_MOST_TRIED]
        codes = pd.factorize(whole.reshape(size, -1)[:, 0], use_na_sentinel=False)[0]
        distinct = np.unique(codes, return_index=True)[1]
        alone = np.unique(distinct[np.linspace(0, len(distinct) - 1, _TRIED_ALONE).astype(int)])
        trials = [shuffled, shuffled[::3], *alone[:, None], [size - 1]]
        return all(agree(self._values(tree, rows.take(some)), whole[some]) for some in trials)

    def _as_lookup(self, tree: Any, whole: Any, rows: Rows, columns: list[str]) -> Lookup | None:
        """If it is a function of one column's value, whatever the order of the rows."""
        results, size = np.asarray(whole), len(rows.frame)
        orders = np.random.default_rng(0).permutation(size), np.arange(size)[::-1]
        if len(columns) > 1 or not all(
            agree(self._values(tree, rows.take(order)), results[order]) for order in orders
        ):
            return None
        given = rows.frame[columns[0]]
        is_number = given.dtype.kind in "iuf"
        codes, inputs = pd.factorize(given, sort=is_number)
        table = results[np.unique(codes, return_index=True)[1]]
        if not agree(table[codes], results):
            return None
        is_rank = is_number and table.ndim == 1 and table.dtype.kind in "iuf"
        if is_rank:
            stretched = rows._replace(frame=rows.frame.assign(**{columns[0]: (codes + 1.5) ** 1.5}))
            steps = np.diff(table.astype(float))
            is_rank = bool((steps >= 0).all() or (steps <= 0).all())
            is_rank &= agree(self._values(tree, stretched), results)
        return Lookup(columns[0], np.asarray(inputs), table, isinstance(whole, pd.Series), is_rank)
