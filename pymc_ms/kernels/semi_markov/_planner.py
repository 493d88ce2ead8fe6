"""Turning a graph and its histories into a `Plan`."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories, group_patterns
from pymc_ms.families._exponential import Exponential
from pymc_ms.families._registry import family_code
from pymc_ms.families._weibull import Weibull
from pymc_ms.kernels._base import Gaps
from pymc_ms.kernels._packing import NONE, flat
from pymc_ms.kernels._process import Hazard, Process
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov._branches import (
    Branch,
    TooManyLatentTimesError,
    split_into_branches,
)
from pymc_ms.kernels.semi_markov._layout import Plan
from pymc_ms.kernels.semi_markov._program import Program
from pymc_ms.kernels.semi_markov.quadrature._rules import STRONG, Ends


class Grids(NamedTuple):
    """The kind of rule that each gap needs, if any. The arrays line up with `Plan.times`."""

    kinds: list[Ends]
    kind: NDArray
    present: NDArray


def graph_records(process: Process, kinks: Sequence[Sequence[float]]) -> tuple[NDArray, ...]:
    """The first four parts of a plan."""
    states = []
    edges: list[tuple[int, ...]] = []
    time_effects: list[tuple[int, ...]] = []
    constants: list[float] = []
    for state, (exits, own_kinks) in enumerate(zip(process.graph.exits, kinks, strict=True)):
        first_edge, row, room, calendar = len(edges), layout.N_SHARED_ROWS, 0, False
        for hazard in (process.hazards[edge] for edge in exits):
            size, forward = hazard.family.n_slots, hazard.family.clock == "forward"
            optional = (hazard.hr_slot, hazard.entry_slot, hazard.logit_slot)
            slots = [NONE if slot is None else slot for slot in optional]
            ranges = (
                len(constants),
                len(hazard.constants),
                len(time_effects),
                len(hazard.time_effects),
            )
            jumps = len(hazard.steps), len(hazard.constants) * hazard.family.is_stepwise
            code = family_code(hazard.family)
            edges.append(
                (
                    code,
                    hazard.slot,
                    size,
                    forward,
                    *slots,
                    row,
                    *ranges,
                    *jumps,
                    _has_series(hazard),
                )
            )
            constants += hazard.constants
            constants += [time for step in hazard.steps for time in (step.threshold, step.onset)]
            time_effects += [
                (*effect, effect.slot in hazard.scale_effects) for effect in hazard.running
            ]
            height = layout.N_EDGE_ROWS + 2 * (size + len(hazard.running))
            row += height
            if hazard.steps:  # they need a second table, with scratch of its own, in the scratch
                room = max(room, row + height)
            calendar |= forward or bool(hazard.time_slots)
        row = max(row, room)
        rest = len(constants), len(own_kinks), process.visit_slots.get(state, NONE)
        states.append((first_edge, len(exits), row, calendar, *rest))
        constants += own_kinks
    return flat(states), flat(edges), flat(time_effects), np.array(constants, float)


def _has_series(hazard: Hazard) -> bool:
    family = hazard.family
    is_power = family.is_a(Exponential) or (family.is_a(Weibull) and family.clock == "reset")
    return is_power and all(effect.power == 1 for effect in hazard.time_effects)


def _starts(lengths: Sequence[int] | NDArray) -> NDArray:
    return np.cumsum(lengths) - lengths


def make_plan(
    process: Process, histories: Histories, periods: NDArray, kinks: Sequence[Sequence[float]]
) -> tuple[Plan, Gaps, Grids]:
    """Plan every subject. ``periods`` gives the parameters' row from each position on."""
    graph, hazards = process.graph, process.hazards
    kinked = frozenset(state for state in graph.states if kinks[state])
    not_smooth = [
        (source, hazard.family.clock)
        for (source, _), hazard in zip(graph.edges, hazards, strict=True)
        if not hazard.family.is_smooth
    ]
    singular = frozenset(source for source, clock in not_smooth if clock == "reset")
    first = histories.bounds[:-1]
    changes = np.diff(periods, prepend=0) > 0
    if singular:  # a step in time leaves the same singularity as a change of covariates
        thresholds = [step.threshold for h in hazards for step in h.steps if step.is_calendar]
        changes |= np.isin(histories.times, thresholds)
    changes[first] = False
    patterns, which = group_patterns(2 * histories.codes + changes, histories.bounds)
    branches: list[Branch] = []
    programs, n_branches = [], []
    for index, codes in enumerate(patterns):
        history = [histories.observations[code] for code in codes // 2]
        try:
            own = split_into_branches(graph, hazards, history)
        except TooManyLatentTimesError:
            raise TooManyLatentTimesError(np.flatnonzero(which == index)) from None
        for branch in own:
            changed = (codes % 2)[branch.sources] * np.diff(branch.sources, prepend=0) > 0
            programs.append(Program(process, singular, kinked, branch.history, changed, history[0]))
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
        [branch.latent_times for branch in branches],
        [branch.links for branch in branches],
    )
    sizes = [[len(own) for own in lists] for lists in records]
    steps, blocks, latent_times, links = (flat([*chain(*lists)]) for lists in records)
    first_targets = _starts([len(program.targets) for program in programs])
    steps.view(layout.STEP)["first_target"] += np.repeat(first_targets, sizes[0])
    ranges = [column for size in sizes for column in (_starts(size), size)]
    shared = np.column_stack([*ranges, [branch.is_condition for branch in branches]])
    states, edges, time_effects, constants = graph_records(process, kinks)
    plan = Plan(
        states=states,
        edges=edges,
        time_effects=time_effects,
        constants=constants,
        subjects=np.column_stack([_starts(counts), counts, first_period, n_periods]),
        branches=np.column_stack([shared[pattern], _starts(n_times[pattern]), n_times[pattern]]),
        latent_times=latent_times,
        links=links,
        steps=steps,
        blocks=blocks,
        targets=flat([target for program in programs for target in program.targets]),
        periods=periods[position] - first_period[subject],
        times=histories.times[position].astype(np.float64),
    )
    kinds, table = _describe_gaps(programs, branches, bool(singular))
    kind, has_grid, cyclic, begins = table[pattern_time].T
    if any(clock == "forward" for _, clock in not_smooth):
        kind = kind + len(kinds) * (histories.times[first[subject] + begins] == 0)
        kinds += [
            e._replace(left=STRONG, inner_left=STRONG * e.nested, from_zero=True) for e in kinds
        ]
    present = has_grid.astype(bool) | any(hazard.time_effects for hazard in hazards)
    return plan, Gaps(subject, cyclic.astype(bool), position), Grids(kinds, kind, present)


def _copies(lengths: Sequence[int] | NDArray, which: NDArray) -> tuple[NDArray, NDArray]:
    """Lay copies of some runs end to end. Gives each item's copy, and its place among the runs."""
    sizes = np.asarray(lengths)[which]
    copy = np.repeat(np.arange(len(which)), sizes)
    return copy, (_starts(lengths)[which] - _starts(sizes))[copy] + np.arange(len(copy))


def _describe_gaps(
    programs: Sequence[Program], branches: Sequence[Branch], any_singular: bool
) -> tuple[list[Ends], NDArray]:
    """The kinds of ends; and by time its kind, whether it has nodes or a cycle, and its source."""
    numbers: dict[Ends, int] = {}
    table = []
    for program, branch in zip(programs, branches, strict=True):
        grids = {block.last - 1 for block in program.blocks if block.kind != layout.ATOM}
        for gap, (ends, cyclic) in enumerate(zip(program.ends, program.cyclic, strict=True)):
            is_latent = bool(branch.latent_times) and gap == len(program.ends) - 1
            if is_latent and any_singular:
                ends = Ends(STRONG, STRONG)
            kind = numbers.setdefault(ends, len(numbers))
            source = branch.sources[branch.latent_times[0][0] if is_latent else gap]
            table.append((kind, is_latent or gap in grids, cyclic, source))
    return list(numbers), np.array(table)
