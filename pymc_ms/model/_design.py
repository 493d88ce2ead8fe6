"""The coefficients of a model, and the linear map from them to the kernel's parameters."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.errors import ModelError
from pymc_ms.families._base import Family
from pymc_ms.graph import StateGraph
from pymc_ms.likelihood._transitions import Hazard
from pymc_ms.model._formulas import INTERCEPT, Covariates, Matrix, check_rank
from pymc_ms.model._names import constrain

RATIO = "ratio"  # the role of a ``ph=`` block; the others are those of `Parameter`


class Block(NamedTuple):
    """One parameter of one transition, with the free coefficients that go by its name."""

    name: str
    edge: int
    role: str
    slot: int
    terms: list[str]
    #: Positions of ``terms`` among the free coefficients.
    indices: NDArray


class Predictor(NamedTuple):
    """One slot: ``offset + matrix @ coefficients[indices]``, a value for each period."""

    offset: NDArray
    matrix: NDArray
    indices: NDArray


class _Part(NamedTuple):
    name: str
    edge: int
    role: str
    slot: int
    matrix: Matrix
    offset: float = 0.0

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{term}]" for term in self.matrix.terms]


class Design:
    """Names, blocks and predictors, after ``fix`` and ``tie`` are applied."""

    def __init__(
        self,
        graph: StateGraph,
        families: Sequence[Family],
        covariates: Covariates,
        fix: object,
        tie: Iterable[Iterable[str]] | None,
    ) -> None:
        self.covariates = covariates
        self.hazards: list[Hazard] = []
        parts = list(self._parts(graph, families))
        #: Every coefficient, mapped to the free one that it equals or to its fixed value.
        self.constraints = constrain([name for p in parts for name in p.names], fix, tie, ())
        self.names = [name for name, equal in self.constraints.items() if equal == name]
        self._position = {name: index for index, name in enumerate(self.names)}
        self.blocks = [self._block(part) for part in parts]
        self.predictors: list[Predictor] = []
        for part in parts:
            self.predictors.append(self._predictor(part, part.matrix.values, part.offset))
            if part.matrix.per_entry_time is not None:
                self.predictors.append(self._predictor(part, part.matrix.per_entry_time, 0.0))
            self._check_rank(part)

    def parameters(self, coefficients: NDArray) -> NDArray:
        """The kernel's parameters, by period and slot."""
        out = np.empty((len(self.covariates.subject), len(self.predictors)))
        with np.errstate(over="ignore", invalid="ignore"):
            for slot, (offset, matrix, indices) in enumerate(self.predictors):
                out[:, slot] = offset + matrix @ coefficients[indices]
        return out

    def pull_back(self, by_parameters: NDArray, weights: NDArray) -> NDArray:
        """The gradient by the coefficients, with each subject counted ``weights`` times."""
        weighted = by_parameters.T * weights[self.covariates.subject]
        gradient = np.zeros(len(self.names))
        with np.errstate(over="ignore", invalid="ignore"):
            for by_slot, (_, matrix, indices) in zip(weighted, self.predictors, strict=True):
                gradient[indices] += by_slot @ matrix
        return gradient

    def _parts(self, graph: StateGraph, families: Sequence[Family]) -> Iterator[_Part]:
        slot, no_terms = 0, Matrix([], np.empty((len(self.covariates.subject), 0)))
        for edge, (edge_name, family) in enumerate(zip(graph.edge_names, families, strict=True)):
            hazard = Hazard(family, slot)
            for parameter in family._parameters:
                name, given = f"{edge_name}.{parameter.linked_name}", family._values[parameter.name]
                if isinstance(given, str):
                    matrix, offset = self.covariates.matrix(given, name), 0.0
                    if not matrix.terms:
                        raise ModelError(
                            f"{name}: the formula {given!r} has no terms. To hold the parameter "
                            "fixed, give a number rather than a string."
                        )
                else:
                    matrix, offset = no_terms, math.log(given) if parameter.positive else given
                yield _Part(name, edge, parameter.role, slot, matrix, offset)
                slot += 1
            if family._ph is not None:
                name = f"{edge_name}.log_hr"
                matrix = self.covariates.ratio_matrix(family._ph, name)
                yield _Part(name, edge, RATIO, slot, matrix)
                has_entry = matrix.per_entry_time is not None
                hazard = hazard._replace(hr_slot=slot, entry_slot=slot + 1 if has_entry else None)
                slot += 1 + has_entry
            self.hazards.append(hazard)

    def _block(self, part: _Part) -> Block:
        free = {
            term: self._position[name]
            for term, name in zip(part.matrix.terms, part.names, strict=True)
            if name in self._position
        }
        indices = np.array(list(free.values()), np.int64)
        return Block(part.name, part.edge, part.role, part.slot, list(free), indices)

    def _predictor(self, part: _Part, values: NDArray, constant: float) -> Predictor:
        offset = np.full(len(values), constant)
        columns: dict[int, NDArray] = {}
        for name, column in zip(part.names, values.T, strict=True):
            equal = self.constraints[name]
            if isinstance(equal, str):
                index = self._position[equal]
                columns[index] = columns.get(index, 0.0) + column
            else:
                offset += equal * column
        matrix = np.column_stack([np.empty((len(values), 0)), *columns.values()])
        return Predictor(offset, matrix, np.array(list(columns), np.int64))

    def _check_rank(self, part: _Part) -> None:
        """Check the coefficients that only this block informs: those neither fixed nor tied."""
        equals = list(self.constraints.values())
        terms, values, per_entry_time = part.matrix
        own = [equals.count(name) == 1 for name in part.names]
        if per_entry_time is not None:
            own = list(own & ~per_entry_time.any(axis=0))
        kept = [term for term, alone in zip(terms, own, strict=True) if alone]
        values = values[self.covariates.in_use][:, own]
        level = f"{part.name.rpartition('.')[0]}."
        has_level = any(
            name.startswith(level) and name.endswith(f"[{INTERCEPT}]") and equals.count(name) == 1
            for name in self.constraints
        )
        if part.role == RATIO and has_level:
            kept, values = [INTERCEPT, *kept], np.column_stack([np.ones(len(values)), values])
        check_rank(values, kept, part.name)
