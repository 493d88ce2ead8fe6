"""Turning a graph and its histories into a `Plan`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories, group_patterns
from pymc_ms.families._registry import family_code
from pymc_ms.graph import StateGraph
from pymc_ms.likelihood._transitions import Hazard
from pymc_ms.likelihood.semi_markov import _layout as layout
from pymc_ms.likelihood.semi_markov._layout import NONE, Plan
from pymc_ms.likelihood.semi_markov._program import Program
from pymc_ms.likelihood.semi_markov._rules import SMOOTH, STRONG, Ends


class Gaps(NamedTuple):
    """What choosing a rule needs to know. The arrays line up with `Plan.times`."""

    kinds: list[Ends]
    kind: NDArray
    has_grid: NDArray
    cyclic: NDArray
    subject: NDArray


def _flat(records: Sequence[object]) -> NDArray:
    return np.array(records, np.int64).ravel()


def _graph_records(graph: StateGraph, hazards: Sequence[Hazard]) -> tuple[NDArray, NDArray]:
    states = []
    edges: list[tuple[int, ...]] = []
    for exits in graph.exits:
        first_edge, row, calendar = len(edges), layout.N_SHARED_ROWS, False
        for family, slot, *ratio_slots in (hazards[edge] for edge in exits):
            size, forward = len(family._parameters), family._clock == "forward"
            hr_slot, entry_slot = (NONE if s is None else s for s in ratio_slots)
            edges.append((family_code(family), slot, size, forward, hr_slot, entry_slot, row))
            row += layout.N_EDGE_ROWS + 2 * size
            calendar |= forward or entry_slot != NONE
        states.append((first_edge, len(exits), row, calendar))
    return _flat(states), _flat(edges)


def _starts(lengths: Sequence[int]) -> NDArray:
    return np.cumsum(lengths) - lengths


def make_plan(
    graph: StateGraph, hazards: Sequence[Hazard], histories: Histories, periods: NDArray
) -> tuple[Plan, Gaps]:
    """Plan every subject. ``periods`` gives the parameters' row from each position on."""
    singular = [
        (source, hazard.family._clock)
        for (source, _), hazard in zip(graph.edges, hazards, strict=True)
        if not hazard.family._smooth
    ]
    rough = frozenset(source for source, clock in singular if clock == "reset")
    bounds = histories.bounds
    changes = np.diff(periods, prepend=0) > 0
    changes[bounds[:-1]] = False
    patterns, which = group_patterns(2 * histories.codes + changes, bounds)
    programs = [
        Program(graph, rough, [histories.observations[c] for c in codes // 2], list(codes % 2))
        for codes in patterns
    ]

    n_steps, n_blocks = [len(p.steps) for p in programs], [len(p.blocks) for p in programs]
    steps = _flat([step for program in programs for step in program.steps])
    first_targets = _starts([len(program.targets) for program in programs])
    steps.view(layout.STEP)["first_target"] += np.repeat(first_targets, n_steps)
    shared = np.column_stack([_starts(n_steps), n_steps, _starts(n_blocks), n_blocks])
    plan = Plan(
        *_graph_records(graph, hazards),
        subjects=np.column_stack([shared[which], bounds[:-1], np.diff(bounds)]).ravel(),
        steps=steps,
        blocks=_flat([block for program in programs for block in program.blocks]),
        targets=_flat([target for program in programs for target in program.targets]),
        periods=periods.astype(np.int64),
        times=histories.times.astype(np.float64),
    )
    singular_at_zero = any(clock == "forward" for _, clock in singular)
    return plan, _describe_gaps(programs, which, histories, singular_at_zero)


def _describe_gaps(
    programs: Sequence[Program], which: NDArray, histories: Histories, singular_at_zero: bool
) -> Gaps:
    subject = histories.subject_of
    first = _starts([len(program.ends) for program in programs])[which] - histories.bounds[:-1]
    position = first[subject] + np.arange(len(subject))
    numbers: dict[Ends, int] = {}
    table = np.array(
        [
            (numbers.setdefault(ends, len(numbers)), (False, gap) in grids, cyclic)
            for program in programs
            for grids in [set(program.blocks)]
            for gap, (ends, cyclic) in enumerate(zip(program.ends, program.cyclic, strict=True))
        ]
    )
    kinds, (kind, has_grid, cyclic) = list(numbers), table[position].T
    if singular_at_zero:
        kind = kind + len(kinds) * (histories.times == 0)
        kinds += [e._replace(left=STRONG, inner_left=STRONG if e.nested else SMOOTH) for e in kinds]
    return Gaps(kinds, kind, has_grid.astype(bool), cyclic.astype(bool), subject)
