"""Turning a graph and its histories into a `Plan`."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories, group_patterns
from pymc_ms.families._registry import family_code
from pymc_ms.graph import StateGraph
from pymc_ms.likelihood._transitions import Hazard
from pymc_ms.likelihood.semi_markov import _layout as layout
from pymc_ms.likelihood.semi_markov._branches import Branch, TooManyPinsError, split_into_branches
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
    #: In the histories.
    position: NDArray


def _flat(records: Sequence[object]) -> NDArray:
    return np.array(records, np.int64).ravel()


def _graph_records(graph: StateGraph, hazards: Sequence[Hazard]) -> tuple[NDArray, NDArray]:
    states = []
    edges: list[tuple[int, ...]] = []
    for exits in graph.exits:
        first_edge, row, calendar = len(edges), layout.N_SHARED_ROWS, False
        for family, slot, *ratio_slots, _ in (hazards[edge] for edge in exits):
            size, forward = len(family._parameters), family._clock == "forward"
            hr_slot, entry_slot = (NONE if s is None else s for s in ratio_slots)
            edges.append((family_code(family), slot, size, forward, hr_slot, entry_slot, row))
            row += layout.N_EDGE_ROWS + 2 * size
            calendar |= forward or entry_slot != NONE
        states.append((first_edge, len(exits), row, calendar))
    return _flat(states), _flat(edges)


def _starts(lengths: Sequence[int] | NDArray) -> NDArray:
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
    first = histories.bounds[:-1]
    changes = np.diff(periods, prepend=0) > 0
    changes[first] = False
    patterns, which = group_patterns(2 * histories.codes + changes, histories.bounds)
    branches: list[Branch] = []
    programs, n_branches = [], []
    for index, codes in enumerate(patterns):
        history = [histories.observations[code] for code in codes // 2]
        try:
            own = split_into_branches(graph, hazards, history)
        except TooManyPinsError:
            raise TooManyPinsError(np.flatnonzero(which == index)) from None
        for branch in own:
            changed = (codes % 2)[branch.sources] * np.diff(branch.sources, prepend=0) > 0
            programs.append(Program(graph, rough, branch.history, changed, len(history[0].states)))
        branches += own
        n_branches.append(len(own))

    # Each subject gets its own copy of its pattern's branches, with its own times.
    owner, pattern = _copies(n_branches, which)
    n_times = np.array([len(branch.sources) for branch in branches])
    copy, pattern_time = _copies(n_times, pattern)
    subject = owner[copy]
    position = first[subject] + np.concatenate([b.sources for b in branches])[pattern_time]
    counts, first_period = np.bincount(owner), periods[first]
    n_periods = periods[histories.bounds[1:] - 1] - first_period + 1

    records = (
        [program.steps for program in programs],
        [program.blocks for program in programs],
        [branch.pins for branch in branches],
        [branch.links for branch in branches],
    )
    sizes = [[len(own) for own in lists] for lists in records]
    steps, blocks, pins, links = (_flat([*chain(*lists)]) for lists in records)
    first_targets = _starts([len(program.targets) for program in programs])
    steps.view(layout.STEP)["first_target"] += np.repeat(first_targets, sizes[0])
    ranges = [column for size in sizes for column in (_starts(size), size)]
    shared = np.column_stack([*ranges, [branch.is_condition for branch in branches]])
    plan = Plan(
        *_graph_records(graph, hazards),
        subjects=np.column_stack([_starts(counts), counts, first_period, n_periods]),
        branches=np.column_stack([shared[pattern], _starts(n_times[pattern]), n_times[pattern]]),
        pins=pins,
        links=links,
        steps=steps,
        blocks=blocks,
        targets=_flat([target for program in programs for target in program.targets]),
        periods=periods[position] - first_period[subject],
        times=histories.times[position].astype(np.float64),
    )
    kinds, table = _describe_gaps(programs, branches, bool(rough))
    kind, has_grid, cyclic, begins = table[pattern_time].T
    if any(clock == "forward" for _, clock in singular):
        kind = kind + len(kinds) * (histories.times[first[subject] + begins] == 0)
        kinds += [e._replace(left=STRONG, inner_left=STRONG if e.nested else SMOOTH) for e in kinds]
    return plan, Gaps(kinds, kind, has_grid.astype(bool), cyclic.astype(bool), subject, position)


def _copies(lengths: Sequence[int] | NDArray, which: NDArray) -> tuple[NDArray, NDArray]:
    """Lay copies of some runs end to end. Gives each item's copy, and its place among the runs."""
    sizes = np.asarray(lengths)[which]
    copy = np.repeat(np.arange(len(which)), sizes)
    return copy, (_starts(lengths)[which] - _starts(sizes))[copy] + np.arange(len(copy))


def _describe_gaps(
    programs: Sequence[Program], branches: Sequence[Branch], any_rough: bool
) -> tuple[list[Ends], NDArray]:
    """The kinds of ends; and by time its kind, whether it has nodes or a cycle, and its source."""
    numbers: dict[Ends, int] = {}
    table = []
    for program, branch in zip(programs, branches, strict=True):
        grids = {block.last - 1 for block in program.blocks if block.kind != layout.ATOM}
        for gap, (ends, cyclic) in enumerate(zip(program.ends, program.cyclic, strict=True)):
            is_pins = bool(branch.pins) and gap == len(program.ends) - 1
            if is_pins and any_rough:
                ends = Ends(STRONG, STRONG)
            kind = numbers.setdefault(ends, len(numbers))
            source = branch.sources[branch.pins[0][0] if is_pins else gap]
            table.append((kind, is_pins or gap in grids, cyclic, source))
    return list(numbers), np.array(table)
