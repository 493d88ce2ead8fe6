"""A model's parameters one by one: their names, their slots and how their designs are made."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing
from pymc_ms.design._covariates import GAP, Covariates
from pymc_ms.design._growth import Growth, cannot_grow
from pymc_ms.design._options import Logit
from pymc_ms.design._proportional_hazards import (
    CALENDAR,
    Ratio,
    Time,
    steps_in_time_column,
    times_used,
)
from pymc_ms.design.coefficients._kinds import BRANCH, IMPUTE, OUTCOME, RATIO, READING, START, VISIT
from pymc_ms.design.formulas._parsing import Random, columns_named, split_groups
from pymc_ms.design.hidden._emitter import Emitter
from pymc_ms.design.hidden._signs import Marker, Signs
from pymc_ms.design.latent._imputed import Imputed, Imputer, Levels, describe_column
from pymc_ms.errors import ModelError
from pymc_ms.families._base import FamilyData, is_tensor
from pymc_ms.families._outcome import LOG
from pymc_ms.families._weibull import Weibull
from pymc_ms.graph import StateGraph, States
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels._process import Hazard, Process, Step, TimeEffect


class ParameterDesign(NamedTuple):
    """One parameter of one transition, or one log odds."""

    name: str
    #: NONE for what belongs to no transition, such as a misreading or an outcome.
    edge: int
    role: str
    slot: int
    terms: list[str]
    #: Gives the values of the terms in `slot`, and in each later slot of this part.
    matrices: Callable[[Covariates], list[NDArray]]
    offset: float = 0.0
    #: Its random effects; or for their sd or correlation, those that it belongs to.
    groups: Sequence[Random] = ()
    #: A user's variable, and its link if it has one. An intercept stands in for it in searches.
    tensor: tuple[Any, str] | None = None
    #: The columns that it reads in gaps, and that advance with time.
    advancing: Sequence[Hashable] = ()
    #: The names under which it holds a step in the time column.
    time_steps: Sequence[str] = ()
    #: Under ``advance=True``, how it follows those columns.
    growth: Growth | None = None

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{term}]" for term in self.terms]

    @property
    def use(self) -> str:
        return use_of(self.role)


def use_of(role: str) -> str:
    """The rows whose covariates a parameter of this role reads."""
    return READING if role == OUTCOME else role if role in (READING, START, VISIT, IMPUTE) else GAP


def formulas_of(families: Sequence[FamilyData], logits: Sequence[Logit]) -> list[tuple[str, str]]:
    """Every formula, with its use."""
    given = [(value, GAP) for family in families for value in (*family.values.values(), family.ph)]
    given += [(logit.given, GAP if logit.role == BRANCH else logit.role) for logit in logits]
    return [(formula, use) for formula, use in given if isinstance(formula, str)]


def _of_formula(formula: str, where: str, use: str, covariates: Covariates) -> list[NDArray]:
    return [covariates.matrix(formula, where, use).values]


def _of_vector(size: int, covariates: Covariates) -> list[NDArray]:
    rows = np.eye(size) if size else np.empty((1, 0))
    return [np.broadcast_to(row, (len(covariates.subject), size)) for row in rows]


def _of_ratio(ratio: Ratio, slots: list[list[Time]], covariates: Covariates) -> list[NDArray]:
    values, by_time = ratio.matrices(covariates)
    return [values, *(sum((by_time[time] for time in times), 0 * values) for times in slots)]


class ParameterLayout:
    """Lays out the slots. ``ranges`` gives each clock's lowest and highest reading in the data.

    ``impute`` has the formulas of that option, and the levels of any columns that are settled.
    """

    def __init__(
        self,
        graph: StateGraph,
        families: Sequence[FamilyData],
        logits: Sequence[Logit],
        covariates: Covariates,
        ranges: dict[str, tuple[float, float]],
        signs: Signs,
        impute: tuple[Mapping[Hashable, str], Mapping[Hashable, Levels]],
    ) -> None:
        self._graph, self._covariates, self._slot = graph, covariates, 0
        self.parts: list[ParameterDesign] = []
        slots: dict[str, dict[tuple[int, int], int]] = {READING: {}, START: {}}
        hazards = []
        for edge, family in enumerate(families):
            hazard = self._add_family(edge, family, ranges)
            for logit in logits:
                if (logit.role, logit.key) == (BRANCH, graph.edges[edge]):
                    hazard = hazard._replace(
                        logit_slot=self._add(logit.name, edge, BRANCH, logit.given)
                    )
            hazards.append(hazard)
        for logit in logits:
            if logit.role != BRANCH:
                slots[logit.role][logit.key] = self._add(logit.name, NONE, logit.role, logit.given)
        marker_slots = [self._add_marker(marker) for marker in signs.markers]
        rate_slots = {state: self._add_rate(state, v) for state, v in signs.visit_rates.items()}
        self.imputer = Imputer(self._add_imputed(*impute)) if impute[0] else None
        for index, part in enumerate(self.parts):
            if part.advancing and covariates.grows:
                grown = self._grow(part, hazards[part.edge], ranges["forward"])
                self.parts[index], hazards[part.edge] = grown
        initial = {state: slot for (state, _), slot in slots[START].items()}
        self.process = Process(graph, hazards, slots[READING], initial)
        self.emitter = Emitter(signs, marker_slots, rate_slots, self._slot) if signs else None

    def _add_marker(self, marker: Marker) -> list[int]:
        slots = []
        for parameter, link in marker.outcome.form.links:
            linked = f"{link}_{parameter}" if link else parameter
            name = f"{self._graph.labels[marker.state]}~{marker.column}.{linked}"
            slots.append(self._add_linked(name, OUTCOME, marker.outcome.values[parameter], link))
        return slots

    def _add_imputed(
        self, formulas: Mapping[Hashable, str], settled: Mapping[Hashable, Levels]
    ) -> list[Imputed]:
        for column, formula in formulas.items():  # one may take an earlier column as a category
            self._covariates.matrix(formula, f"impute[{column!r}]", IMPUTE)
        columns = []
        for column, formula in formulas.items():
            own = describe_column(self._covariates, column, settled)
            given = [formula, "1"] if own.levels is None else [formula] * len(own.names)
            pairs = zip(own.names, given, strict=True)
            columns.append(own._replace(slots=[self._add(n, NONE, IMPUTE, f) for n, f in pairs]))
        return columns

    def _random(self, part: ParameterDesign, groups: Sequence[Random]) -> ParameterDesign:
        """With its random effects, whose terms are coded."""
        covariates = self._covariates
        coded: list[Random] = []
        for own in groups:
            where = f"{part.name}|{own.column}"
            named = columns_named(own.formula, covariates.rows.columns).values()
            if covariates.grows and (growing := [c for c in named if c in covariates.advancing]):
                raise ModelError(
                    f"{where}: a random slope cannot follow {listing(growing)} between rows. Use "
                    "its value at baseline there, or leave advance= out."
                )
            terms = covariates.matrix(own.formula, where, part.use).terms
            taken = [term for other in coded if other.column == own.column for term in other.terms]
            if not terms or set(terms) & set(taken):
                raise ModelError(
                    f"{where}: each term must have one random effect. Write (1 + x | group), or "
                    "(1 + x || group) for effects that are not correlated."
                )
            coded.append(own._replace(terms=tuple(terms)))
        return part._replace(groups=coded)

    def _add_rate(self, state: int, given: Any) -> int:
        name, covariates = f"{self._graph.labels[state]}.log_visit_rate", self._covariates
        named = columns_named(given, covariates.rows.columns) if isinstance(given, str) else {}
        if covariates.grows and (
            growing := [c for c in named.values() if c in covariates.advancing]
        ):
            raise ModelError(
                cannot_grow(name, growing)
                + "A visit rate holds its covariates from row to row. Use "
                "the value at baseline here, or leave advance= out."
            )
        return self._add_linked(name, VISIT, given, LOG)

    def _add_linked(self, name: str, role: str, given: Any, link: str) -> int:
        """A part of no transition, from a formula, a tensor, or a number whose link is the log."""
        if not is_tensor(given):
            return self._add(name, NONE, role, given if isinstance(given, str) else math.log(given))
        slot = self._add(name, NONE, role, "1")
        self.parts[-1] = self.parts[-1]._replace(tensor=(given, link))
        return slot

    def _grow(
        self, part: ParameterDesign, hazard: Hazard, span: tuple[float, float]
    ) -> tuple[ParameterDesign, Hazard]:
        """Give a part the time effects that follow its advancing columns, in the last slots."""
        family = hazard.family
        is_scale = family.is_a(Weibull) and part.role == "scale"
        is_level = part.role == "rate" and (family.is_polynomial or family.is_stepwise)
        if not (part.role == RATIO or is_scale or is_level):
            raise ModelError(
                cannot_grow(part.name, part.advancing)
                + "That is done in ph=, in the rate of an Exponential, Gompertz or Piecewise, and "
                "in the scale of a Weibull. Move the covariate to one of those, or use its value "
                "at baseline here."
            )
        powers = {
            effect.slot - part.slot: effect.power
            for effect in hazard.time_effects
            if effect.is_calendar
        }
        powers = (powers if part.role == RATIO else {}) | {0: 0}
        growth = Growth(part.name, part.terms, part.advancing, part.matrices, powers, span)
        growth.measure(self._covariates)
        time_effects = [
            TimeEffect(self._slot + i, power, True) for i, power in enumerate(growth.powers)
        ]
        self._slot += len(time_effects)
        if is_scale:
            hazard = hazard._replace(scale_effects=tuple(effect.slot for effect in time_effects))
        return part._replace(growth=growth), hazard._replace(
            time_effects=(*hazard.time_effects, *time_effects)
        )

    def _reading(
        self, part: ParameterDesign, formula: str, given: Sequence[str] = ()
    ) -> ParameterDesign:
        """Note how a formula reads time through columns. The ``given`` names are not columns."""
        if part.use != GAP:
            return part
        named = columns_named(formula, self._covariates.rows.columns)
        columns = [column for name, column in named.items() if name not in given]
        steps = steps_in_time_column(formula, part.name, self._covariates)
        return part._replace(
            advancing=[c for c in dict.fromkeys(columns) if c in self._covariates.advancing],
            time_steps=[name for name in steps if name != CALENDAR or name not in given],
        )

    def _append(self, part: ParameterDesign, n_slots: int = 1) -> int:
        self.parts.append(part)
        self._slot += n_slots
        return part.slot

    def _add(self, name: str, edge: int, role: str, given: str | float) -> int:
        """Add a part from a formula, or from a fixed value on the linked scale."""
        part = ParameterDesign(name, edge, role, self._slot, [], partial(_of_vector, 0))
        if not isinstance(given, str):
            return self._append(part._replace(offset=given))
        formula, groups = split_groups(given, name)
        terms = self._covariates.matrix(formula, name, part.use).terms
        if not terms:
            raise ModelError(
                f"{name}: the formula {given!r} has no terms. To hold the parameter fixed, give a "
                "number rather than a string."
            )
        matrices = partial(_of_formula, formula, name, part.use)
        part = self._random(part._replace(terms=terms, matrices=matrices), groups)
        return self._append(self._reading(part, formula))

    def _add_family(
        self, edge: int, family: FamilyData, ranges: dict[str, tuple[float, float]]
    ) -> Hazard:
        hazard = Hazard(family, self._slot, family.constants(*ranges[family.clock]))
        for parameter in family.parameters:
            name = f"{self._graph.edge_names[edge]}.{parameter.linked_name}"
            given: Any = family.values.get(parameter.name)
            size = len(parameter.labels)
            if size:
                terms, matrices = list(parameter.labels), partial(_of_vector, size)
                self._append(
                    ParameterDesign(name, edge, parameter.role, self._slot, terms, matrices), size
                )
            elif is_tensor(given):
                self._add(name, edge, parameter.role, "1")
                self.parts[-1] = self.parts[-1]._replace(tensor=(given, LOG * parameter.positive))
            else:
                is_logged = parameter.positive and not isinstance(given, str)
                self._add(name, edge, parameter.role, math.log(given) if is_logged else given)
        return hazard if family.ph is None else self._add_ratio(edge, hazard, family.ph)

    def _add_ratio(self, edge: int, hazard: Hazard, given: str) -> Hazard:
        name, slot, family = f"{self._graph.edge_names[edge]}.log_hr", self._slot, hazard.family
        formula, groups = split_groups(given, name)
        ratio = Ratio(self._covariates, family, formula, name)
        at_entry, by_event = self._sort_earlier_times(edge, family)
        slots: list[list[Time]] = [at_entry] * bool(at_entry or by_event) + [
            [time] for time in by_event.values()
        ]
        running: list[Time] = [*ratio.time_effects, *ratio.steps]
        slot_of = {time: slot + 1 + len(slots) + i for i, time in enumerate(running)}
        time_effects = [
            TimeEffect(slot_of[c, power], power, c == CALENDAR) for c, power in ratio.time_effects
        ]
        steps = [
            Step(slot_of[s], s.value, s.clock == CALENDAR, s.is_inclusive) for s in ratio.steps
        ]
        hazard = hazard._replace(
            hr_slot=slot,
            entry_slot=slot + 1 if slots else None,
            event_slots=tuple((event, slot + 2 + i) for i, event in enumerate(by_event)),
            time_effects=tuple(time_effects),
            steps=tuple(steps),
        )
        matrices = partial(_of_ratio, ratio, slots + [[time] for time in running])
        part = self._random(ParameterDesign(name, edge, RATIO, slot, ratio.terms, matrices), groups)
        self._append(self._reading(part, formula, list(ratio.given)), 1 + len(slots) + len(running))
        return hazard

    def _sort_earlier_times(
        self, edge: int, family: FamilyData
    ) -> tuple[list[Time], dict[States, Time]]:
        """The times that are the entry time of the edge's state, and those that can be earlier."""
        graph = self._graph
        at_entry: list[Time] = []
        by_event: dict[States, Time] = {}
        for name, event in times_used(family).items():
            labels = family.event.after[event] if family.event and event else frozenset()
            after = frozenset(state for state in graph.states if graph.labels[state] in labels)
            if after.isdisjoint(graph.digraph.predecessors(graph.edges[edge][0])):
                at_entry.append((name, 1))
            elif any(a in after and b not in after | graph.absorbing for a, b in graph.edges):
                raise ModelError(
                    f"{graph.edge_names[edge]} depends on the time of {event!r}, but a transition "
                    "undoes that event. Remove the transition, or use entry_time."
                )
            else:
                by_event[after] = (name, 1)
        return at_entry, by_event
