"""The coefficients of a model, and the linear map from them to the kernel's parameters."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.errors import ModelError
from pymc_ms.families._base import EventEdge, Family
from pymc_ms.graph import StateGraph, States
from pymc_ms.likelihood._transitions import Hazard
from pymc_ms.model._formulas import INTERCEPT, Covariates, check_rank
from pymc_ms.model._names import constrain
from pymc_ms.model._ratios import Ratio, ratio_matrix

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
    terms: list[str]
    #: The values of the terms in `slot`, and then in each later slot that a time multiplies.
    matrices: list[NDArray]
    offset: float = 0.0

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{term}]" for term in self.terms]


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
        names = [name for part in parts for name in part.names]
        #: Every coefficient, mapped to the free one that it equals or to its fixed value.
        self.constraints = constrain(names, fix, tie, _shared_by_events(parts, families))
        self.names = [name for name, equal in self.constraints.items() if equal == name]
        self._sharers = Counter(self.constraints.values())
        self._position = {name: index for index, name in enumerate(self.names)}
        self.blocks = [self._block(part) for part in parts]
        self.predictors: list[Predictor] = []
        for part in parts:
            self.predictors += [
                self._predictor(part, matrix, part.offset) for matrix in part.matrices
            ]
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
        slot = 0
        for edge, (edge_name, family) in enumerate(zip(graph.edge_names, families, strict=True)):
            hazard = Hazard(family, slot)
            for parameter in family._parameters:
                name, given = f"{edge_name}.{parameter.linked_name}", family._values[parameter.name]
                if isinstance(given, str):
                    (terms, matrix), offset = self.covariates.matrix(given, name), 0.0
                    if not terms:
                        raise ModelError(
                            f"{name}: the formula {given!r} has no terms. To hold the parameter "
                            "fixed, give a number rather than a string."
                        )
                else:
                    terms, matrix = [], np.empty((len(self.covariates.subject), 0))
                    offset = math.log(given) if parameter.positive else given
                yield _Part(name, edge, parameter.role, slot, terms, [matrix], offset)
                slot += 1
            if family._ph is not None:
                name = f"{edge_name}.log_hr"
                ratio = ratio_matrix(self.covariates, family, name)
                by_entry, by_event = _time_effects(graph, edge, family._event, ratio)
                matrices = [ratio.values, *by_entry, *by_event.values()]
                yield _Part(name, edge, RATIO, slot, ratio.terms, matrices)
                event_slots = tuple((event, slot + 2 + i) for i, event in enumerate(by_event))
                hazard = Hazard(
                    family, hazard.slot, slot, slot + 1 if by_entry else None, event_slots
                )
                slot += len(matrices)
            self.hazards.append(hazard)

    def _block(self, part: _Part) -> Block:
        free = {
            term: self._position[name]
            for term, name in zip(part.terms, part.names, strict=True)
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
        terms, (values, *per_time) = part.terms, part.matrices
        own = np.array([self._sharers[name] == 1 for name in part.names], bool)
        for matrix in per_time:
            own &= ~matrix.any(axis=0)
        kept = [term for term, alone in zip(terms, own, strict=True) if alone]
        values = values[self.covariates.in_use][:, own]
        level = f"{part.name.rpartition('.')[0]}."
        has_level = any(
            name.startswith(level) and name.endswith(f"[{INTERCEPT}]") and self._sharers[name] == 1
            for name in self.constraints
        )
        if part.role == RATIO and has_level:
            kept, values = [INTERCEPT, *kept], np.column_stack([np.ones(len(values)), values])
        check_rank(values, kept, part.name)


def _shared_by_events(parts: Sequence[_Part], families: Sequence[Family]) -> list[list[str]]:
    """The ties that give an event the same coefficients on all its transitions."""
    groups = defaultdict(list)
    for part in parts:
        event, parameter = families[part.edge]._event, part.name.rpartition(".")[2]
        for term, name in zip(part.terms, part.names, strict=True):
            if event is not None:
                groups[event.name, parameter, term].append(name)
    return list(groups.values())


def _time_effects(
    graph: StateGraph, edge: int, events: EventEdge | None, ratio: Ratio
) -> tuple[list[NDArray], dict[States, NDArray]]:
    """A ratio's gain per unit of the entry time, if it has times, and per unit of earlier ones."""
    by_entry, by_event = np.zeros(ratio.values.shape), {}
    for event, matrix in ratio.per_time.items():
        labels = events.after[event] if events and event else frozenset()
        after = frozenset(state for state in graph.states if graph.labels[state] in labels)
        if after.isdisjoint(graph.digraph.predecessors(graph.edges[edge][0])):
            by_entry = by_entry + matrix
            continue
        if any(a in after and b not in after | graph.absorbing for a, b in graph.edges):
            raise ModelError(
                f"{graph.edge_names[edge]} depends on the time of {event!r}, but a transition "
                "undoes that event. Remove the transition, or use entry_time."
            )
        by_event[after] = matrix
    return [by_entry] * bool(ratio.per_time), by_event
