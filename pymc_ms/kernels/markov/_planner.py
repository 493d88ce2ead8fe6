"""Turning a Markov process and its histories into a `Plan`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories, Observation, group_patterns, usable_states
from pymc_ms.families._registry import family_code
from pymc_ms.kernels._cuts import cuts_on_grid, insert_cuts
from pymc_ms.kernels._multinomial import EMISSION
from pymc_ms.kernels._packing import NONE, flat
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.markov._layout import EVEN, FROZEN, LOGARITHMIC, Plan

_Kind = tuple[tuple[bool, ...], tuple[tuple[int, tuple[int, ...]], ...]]


def spread_of(process: Process) -> int:
    """How time is spread over the cells of a gap."""
    hazards = process.hazards
    if process.piecewise is not None or all(
        h.family.is_stepwise and not h.time_effects for h in hazards
    ):
        return FROZEN
    return EVEN if all(hazard.family.is_smooth for hazard in hazards) else LOGARITHMIC


def make_plan(process: Process, histories: Histories, periods: NDArray) -> Plan:
    """Plan every subject. ``periods`` gives the parameters' row from each position on."""
    histories, periods = _emitting_after_entry(histories, periods)
    grid = process.piecewise
    if grid is None:
        # A step cuts at its onset: an event at an inclusive threshold ends a short gap of its own.
        kinks = [c for h in process.hazards for c in h._replace(steps=()).kinks("forward", True)]
        grid = np.unique([*kinks, *(step.onset for h in process.hazards for step in h.steps)])
    first_period = np.append(periods[histories.bounds[:-1]], periods[-1] + 1)
    if not isinstance(grid, str) and len(grid):
        cuts = cuts_on_grid(histories, grid, np.flatnonzero(histories.starts_gap))
        histories, sources = insert_cuts(histories, process.graph.states, *cuts)
        periods = periods[sources]
    frozen = times = histories.times.astype(np.float64)
    if isinstance(process.piecewise, np.ndarray):
        frozen = process.piecewise[np.searchsorted(process.piecewise, times, "right") - 1]

    first, n_stops = histories.segments()
    subject, spread = histories.subject_of[first], spread_of(process)
    kinds = _Kinds(process)
    first_kind, kind_at = kinds.assign(histories, first, n_stops)
    from_zero = (times[first] == 0) & (spread == LOGARITHMIC)
    return Plan(
        np.array([spread, len(process.graph.labels), n_stops.max(initial=1)]),
        *_edge_records(process),
        np.column_stack([first, n_stops, first_kind, subject, from_zero]),
        np.searchsorted(subject, np.arange(len(histories.bounds))),
        first_period,
        *kinds.records(),
        kind_at,
        periods,
        frozen,
        np.ones(len(first)),
        times,
    )


def _emitting_after_entry(histories: Histories, periods: NDArray) -> tuple[Histories, NDArray]:
    """Move the emissions of a row that is conditioned on to a stop of their own, just after it."""
    known = histories.observations
    moved = np.array([seen.conditions and bool(seen.emits) for seen in known])[histories.codes]
    if not moved.any():
        return histories, periods
    at, codes = np.flatnonzero(moved), histories.codes
    observations = (
        *(seen._replace(emits=seen.emits * (not seen.conditions)) for seen in known),
        *(Observation(seen.states, frozenset(), emits=seen.emits) for seen in known),
    )
    sources = np.insert(np.arange(len(codes)), at + 1, at)
    bounds, codes = (
        np.searchsorted(sources, histories.bounds),
        np.insert(codes, at + 1, codes[at] + len(known)),
    )
    return Histories(
        observations, bounds, histories.times[sources], codes, histories.rows[sources]
    ), periods[sources]


def _edge_records(process: Process) -> tuple[NDArray, NDArray, NDArray]:
    edges = []
    terms: list[tuple[int, ...]] = []
    constants: list[float] = []
    for ends, hazard in zip(process.graph.edges, process.hazards, strict=True):
        family, size = hazard.family, hazard.family.n_slots
        own = [(hazard.slot + power, power, NONE) for power in range(size * family.is_polynomial)]
        own += [] if hazard.hr_slot is None else [(hazard.hr_slot, 0, NONE)]
        own += [(effect.slot, effect.power, NONE) for effect in hazard.time_effects]
        for step in hazard.steps:
            own.append((step.slot, 0, len(constants)))
            is_inclusive = step.is_inclusive or process.piecewise is not None
            constants.append(step._replace(is_inclusive=is_inclusive).onset)
        code = NONE if family.is_polynomial else family_code(family)
        ranges = len(constants), len(hazard.constants), len(terms), len(own)
        edges.append((*ends, code, hazard.slot, size, *ranges))
        constants += hazard.constants
        terms += [(*term, term[0] in hazard.scale_effects) for term in own]
    for state, slot in process.visit_slots.items():  # as an edge that no gap may take
        edges.append((state, state, NONE, slot, 1, len(constants), 0, len(terms), 1))
        terms.append((slot, 0, NONE, False))
    return flat(edges), flat(terms), np.array(constants, float)


class _Kinds:
    """The distinct kinds of stop, each as its masks and its factors."""

    def __init__(self, process: Process) -> None:
        self._process, graph = process, process.graph
        n_edges = len(graph.edges) + len(process.visit_slots)
        idle = (False,) * 2 * n_edges + (True,) * 2 * len(graph.labels) + (False, False)
        self._numbers: dict[_Kind, int] = {(idle, ()): 0}

    def assign(
        self, histories: Histories, first: NDArray, n_stops: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The kind of each segment's first stop, and by position that of the others."""
        bounds = np.concatenate([[0], np.cumsum(n_stops)])
        stop = np.arange(bounds[-1]) - np.repeat(bounds[:-1], n_stops)
        position = np.repeat(first, n_stops) + stop
        codes = 2 * histories.codes
        codes[histories.bounds[:-1]] += 1
        patterns, which = group_patterns(codes[position], bounds)
        kinds = [
            self._of_segment(
                [histories.observations[code] for code in pattern // 2], pattern[0] % 2
            )
            for pattern in patterns
        ]
        starts = np.cumsum([0, *map(len, kinds)])[which]
        kind = flat([number for own in kinds for number in own])[np.repeat(starts, n_stops) + stop]
        kind_at = np.zeros(len(codes), np.int64)
        kind_at[position[stop > 0]] = kind[stop > 0]
        return kind[bounds[:-1]], kind_at

    def records(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The plan's kinds, factors, options and masks."""
        kinds = []
        factors: list[tuple[int, int, int]] = []
        options: list[int] = []
        for _, own in self._numbers:
            kinds.append((len(factors), len(own), any(logit[1] == EMISSION for _, logit in own)))
            for state, logit in own:
                factors.append((state, len(options), len(logit)))
                options += logit
        masks = np.array([masks for masks, _ in self._numbers], float)
        return flat(kinds), flat(factors), flat(options), masks

    def _of_segment(self, history: Sequence[Observation], is_start: bool) -> list[int]:
        process, graph, numbers = self._process, self._process.graph, []
        if not is_start:  # what was seen at the first stop belongs to the segment before
            history = [Observation(history[0].states, frozenset()), *history[1:]]
        needed, entered = usable_states(graph, history)
        for stop, (seen, kept) in enumerate(zip(history, needed, strict=True)):
            unseen = entered[stop - 1] if stop else []
            live = needed[stop - 1].union(unseen) if stop else kept
            edges = [(a, b, (a, b) not in seen.barred and a in live) for a, b in graph.edges]
            edges += [(state, state, False) for state in process.visit_slots]
            masks = (
                *(open_ and b in unseen for _, b, open_ in edges),
                *(open_ and a in seen.jump_from for a, _, open_ in edges),
                *(state in some for some in (live, kept) for state in range(len(graph.labels))),
                bool(seen.jump_from),
                seen.conditions,
            )
            factors = tuple(
                (state, logit)
                for state in sorted(kept)
                for logit in process.factors(seen, state, is_start and not stop)
                + process.emitted(seen, state)
            )
            numbers.append(self._numbers.setdefault((masks, factors), len(self._numbers)))
        return numbers
