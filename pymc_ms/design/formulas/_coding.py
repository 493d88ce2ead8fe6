"""A formula with all that it learnt from the fitted data, which maps any rows to its columns.

Factors are evaluated here. formulaic then codes their levels and multiplies them into terms.
"""

import ast
import copy
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import FactorEvaluationError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show
from pymc_ms.design.formulas._column_types import ColumnType, as_fitted
from pymc_ms.design.formulas._expression import Expression, prune
from pymc_ms.design.formulas._frozen import Computed, Frozen, Lookup, Rows
from pymc_ms.design.formulas._parsing import MOST_COLUMNS
from pymc_ms.errors import DataError, ModelError

_MOST_CELLS = 500_000_000


class Learnt(NamedTuple):
    """What one factor learnt."""

    #: By the text of a sub-expression: its frozen value, and the state of a formulaic transform.
    frozen: Mapping[str, Frozen]
    states: Mapping[str, Any]
    #: Of a categorical factor that is computed from columns.
    levels: list[Any] | None = None


class Saved(NamedTuple):
    """What a file says of its formulas."""

    #: By use and factor.
    factors: Mapping[tuple[str, str], Learnt]
    #: By use, the states of transforms. A file of format 1 has these alone.
    states: Mapping[str, Mapping[str, Any]]
    #: Whether its rows are the fitted ones.
    has_rows: bool
    #: Whether a syntax tree may be evaluated; None if the formulas are the user's own.
    is_safe: Callable[[ast.AST], bool] | None


def _plain_name(factor: object) -> str:
    """The column behind ``x``, ``C(x)`` or ``C(x, ...)``."""
    return re.sub(r"^C\(`?([^`,()]*)`?[,)].*", r"\1", str(factor))


def uncoded_names(formula: SimpleFormula, names: Collection[str]) -> list[str]:
    """Those of some columns that a formula uses outside ``C()``."""
    found: set[str] = set()
    for factor in (factor for term in formula for factor in term.factors):
        is_python = factor.eval_method.value == "python"
        found.update(Expression(factor.expr, names).uncoded() if is_python else [factor.expr])
    return [name for name in names if name in found]


def _outside(values: Any, levels: Collection[Any]) -> list[Any]:
    values = values.__wrapped__ if isinstance(values, FactorValues) else values
    known = set(levels)
    return [label for label in pd.Series(values).unique() if label not in known]


def _checked_c(data: Any, *arguments: Any, levels: Any = None, **options: Any) -> Any:
    """formulaic's ``C``, which would only warn of a value that ``levels`` leave out."""
    if levels is not None and (others := _outside(data, levels)):
        raise ValueError(f"levels= must also list {listing(others)}")
    return C(data, *arguments, levels=levels, **options)


class Coding:
    """One formula, as the fitted rows define it. Each factor learns from the rows that it can read.

    Parameters
    ----------
    formula
        Parsed.
    rows
        The fitted rows, in which values may be missing.
    extra
        The value of each name that stands for a time or an event.
    saved
        For a loaded fit: what its file says, and the formula's use.
    """

    def __init__(
        self,
        formula: SimpleFormula,
        rows: Rows,
        extra: Mapping[str, Any],
        saved: tuple[Saved, str] | None = None,
    ) -> None:
        factors = {f.expr: f.eval_method.value for term in formula for f in term.factors}
        columns = {name: as_fitted(values.dropna()) for name, values in rows.frame.items()}
        _check_width(formula, columns, len(rows.frame))
        self._types = {name: ColumnType(name, values) for name, values in columns.items()}
        self._lookups = [text for text, method in factors.items() if method == "lookup"]
        self._expressions = {
            text: Expression(text, [*columns, *extra], bool(saved and saved[0].is_safe))
            for text, method in factors.items()
            if method == "python"
        }
        #: For each factor, a fitted row that stands in where one of its columns is missing.
        self._examples: dict[str, Rows] = {}
        values, levels = {}, {}
        for text in [*self._lookups, *self._expressions]:
            own, _ = self._complete(text, rows, columns, extra)
            if len(own.frame):
                self._examples[text] = own.take([0])
            elif len(rows.frame):
                raise DataError(f"{show(text)} is missing wherever it could act. Remove it.")
            if text in self._expressions:
                if known := self._learn(text, own, extra, saved):
                    levels[text] = Factor.Kind.CATEGORICAL, {"categories": known}
                self._evaluate(text, own, {"C": _checked_c})
            values[text] = self._factor(text, rows, columns, extra)
        terms = [
            Term(
                Factor(f.expr, eval_method="lookup") if f.expr in values else f
                for f in term.factors
            )
            for term in formula
        ]
        self._spec = ModelSpec(SimpleFormula(terms, _ordering="none"), encoder_state=levels)
        self._spec = self._multiply(values, len(rows.frame)).model_spec
        self.terms = [str(name) for name in self._spec.column_names]

    def matrix(self, rows: Rows, extra: Mapping[str, Any]) -> tuple[NDArray, dict[str, list[Any]]]:
        """The terms' values, and by column the new labels that only a comparison has read.

        A factor whose column is missing takes the value that it has in some fitted row.
        """
        columns, unseen = {}, {}
        for name, values in rows.frame.items():
            columns[name] = values.dropna() if values.hasnans else values
            if name in self._types:
                columns[name], unseen[name] = self._types[name].convert(columns[name])
        texts = [*self._lookups, *self._expressions]
        factors = {text: self._factor(text, rows, columns, extra) for text in texts}
        table = self._multiply(factors, len(rows.frame)).to_numpy(dtype=float)
        coded = {_plain_name(text) for text in self._levels()}
        return table, {name: own for name, own in unseen.items() if own and name not in coded}

    def learnt(self) -> dict[str, Learnt]:
        """By factor."""
        levels = {k: v for k, v in self._levels().items() if _plain_name(k) not in self._types}
        return {
            text: Learnt(own.frozen, own.states, levels.get(text))
            for text, own in self._expressions.items()
        }

    def takes_known_values(self, name: str) -> bool:
        """Whether a column is coded by its levels, or looked up among its fitted values."""
        return any(_plain_name(text) == name for text in self._levels()) or any(
            (isinstance(frozen, Lookup) and frozen.column == name and not frozen.is_rank)
            or (isinstance(frozen, Computed) and name in frozen.inputs)
            for own in self._expressions.values()
            for frozen in own.frozen.values()
        )

    def _levels(self) -> dict[str, list[Any]]:
        states = self._spec.encoder_state.items()
        return {text: state["categories"] for text, (_, state) in states if "categories" in state}

    def _learn(
        self, text: str, rows: Rows, times: Collection[str], saved: tuple[Saved, str] | None
    ) -> list[Any] | None:
        """Let an expression learn, or tell it what it learnt. Gives any levels that were saved."""
        expression = self._expressions[text]
        if saved is None:
            expression.learn(rows, times)
            return None
        file, use = saved
        given = file.factors.get((use, text))
        learnt = given or Learnt({}, file.states.get(use, {}))
        expression.frozen = dict(learnt.frozen)
        expression.states = copy.deepcopy(dict(learnt.states))
        if file.is_safe and not file.is_safe(prune(expression.tree, expression.frozen)):
            raise DataError(f"the saved term {show(text)} could run code, so it is not loaded.")
        if given is None:
            expression.learn(rows, times)
            if expression.frozen and not file.has_rows:
                raise DataError(
                    f"{listing(expression.frozen)} was computed from rows that the file lacks. Fit "
                    "and save the model again."
                )
        return learnt.levels

    def _complete(
        self, text: str, rows: Rows, columns: Mapping[str, pd.Series], extra: Mapping[str, Any]
    ) -> tuple[Rows, NDArray | None]:
        """The rows in which a factor's columns are known; and which those are, if not all."""
        names = self._expressions[text].columns if text in self._expressions else [text]
        own = {name: columns[name] for name in names if name in columns}
        size, kept = len(rows.frame), None
        for values in (values for values in own.values() if len(values) < size):
            index = values.index.to_numpy()
            kept = index if kept is None else np.intersect1d(kept, index, assume_unique=True)
        bare = rows._replace(
            frame=rows.frame[[]].assign(**{n: extra[n] for n in names if n in extra})
        )
        if kept is not None:
            bare = bare.take(kept)
            own = {name: values.loc[kept].reset_index(drop=True) for name, values in own.items()}
        return bare._replace(frame=pd.DataFrame({**bare.frame, **own}, bare.frame.index)), kept

    def _factor(
        self, text: str, rows: Rows, columns: Mapping[str, pd.Series], extra: Mapping[str, Any]
    ) -> Any:
        own, kept = self._complete(text, rows, columns, extra)
        if kept is not None:
            source = np.full(len(rows.frame), len(kept))
            source[kept] = np.arange(len(kept))
            own = own.append(self._examples[text]).take(source)
            given = {name: value for name, value in extra.items() if name in own.frame}
            own = own._replace(frame=own.frame.assign(**given))
        if text in self._expressions:
            return self._evaluate(text, own, {})
        if text not in own.frame:
            raise FactorEvaluationError(f"NameError: `{text}`")
        return own.frame[text]

    def _evaluate(self, text: str, rows: Rows, functions: Mapping[str, Any]) -> Any:
        try:
            return self._expressions[text].evaluate(rows, functions)
        except DataError:
            raise
        except Exception as error:
            raise FactorEvaluationError(
                f"Unable to evaluate factor `{text}`. [{type(error).__name__}: {error}]"
            ) from None

    def _multiply(self, factors: Mapping[str, Any], size: int) -> Any:
        for text, levels in self._levels().items():
            if unseen := _outside(factors[text], levels):
                raise DataError(
                    f"{show(_plain_name(text))} has the level {listing(unseen)}, which the fitted "
                    f"data lack. Their levels are {listing(levels, 20)}."
                )
        rows = pd.DataFrame(index=pd.RangeIndex(size))
        return self._spec.get_model_matrix(rows, na_action="ignore", context=factors)


def _check_width(formula: SimpleFormula, columns: Mapping[str, pd.Series], size: int) -> None:
    sizes = {}
    for factor in {factor for term in formula for factor in term.factors}:
        name = _plain_name(factor.expr)
        is_coded = name in columns and (name != factor.expr or columns[name].dtype.kind == "O")
        sizes[factor] = columns[name].nunique() if is_coded else 1
    width = sum(math.prod(sizes[factor] for factor in term.factors) for term in formula)
    if width > MOST_COLUMNS or width * size > _MOST_CELLS:
        widest = max(sizes, key=sizes.__getitem__)
        raise ModelError(
            f"the formula gives about {width:,} columns of {size:,} rows; the "
            f"limits are {MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells. {show(widest.expr)} "
            f"has {count(sizes[widest], 'level')}: convert it if it is a number, or make it a "
            "random effect, as in (1 | centre)."
        )
