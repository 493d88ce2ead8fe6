"""Compiled: each subject's forward and backward pass, and the kernel's entry point."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_ms._numerics.jit import compile_entry, inlined
from pymc_ms._numerics.lanes import WIDTH, store
from pymc_ms.likelihood.semi_markov import _layout as layout
from pymc_ms.likelihood.semi_markov import _steps as steps
from pymc_ms.likelihood.semi_markov._hazards import ROUNDING
from pymc_ms.likelihood.semi_markov._layout import CONDITION, EMPTY, OUTCOME, Plan, Quadrature, part
from pymc_ms.likelihood.semi_markov._steps import FULL, Work

#: One subject's tape is at most this many numbers (1 GiB).
LONGEST_TAPE = 2**27
_FIRST_TAPE = 2**15
#: A log-likelihood below this comes from a saturated hazard.
_IMPOSSIBLE = -1e150
#: What the forward pass notes of each step that it runs.
_TRACE = np.dtype([(field, np.int64) for field in ("step", "bottom", "table", "round")], align=True)


@inlined
def _lay_out_blocks(work: Work) -> int:
    """Put the subject's blocks on the tape, empty. Returns where they end."""
    plan, subject, top = work.plan, work.subject, 0
    for block in range(subject.n_blocks):
        record = plan.blocks[subject.first_block + block]
        size, time = WIDTH, subject.first_time + record.index
        if not record.is_atom:
            size = work.quadrature.rules[work.quadrature.rule_of_gap[time]].n_nodes
            work.log_lengths[block] = math.log(plan.times[time + 1] - plan.times[time])
        if top + 2 * size > work.tape.size:
            return FULL
        for i in range(top, top + size, WIDTH):
            store(work.tape, i, EMPTY)
            store(work.tape, i + size, 0.0)
        work.starts[block] = top
        top += 2 * size
    work.starts[subject.n_blocks] = top
    return top


@inlined
def _forward(work: Work, parameters: NDArray, trace: NDArray, tables: NDArray) -> int:
    """Run a subject's steps. Returns how many were traced, or FULL."""
    plan, subject = work.plan, work.subject
    top, n_traced, round_ = _lay_out_blocks(work), 0, 0
    index = subject.first_step
    while index < subject.first_step + subject.n_steps:
        if top == FULL or n_traced == trace.size:
            return FULL
        step = plan.steps[index]
        gap = subject.first_time + step.gap
        if step.kind == layout.REPEAT:
            round_ = round_ + 1 if round_ + 1 < work.quadrature.rounds[gap] else 0
            index += -step.count if round_ else 1
            continue
        if round_ == 0:  # later rounds meet the same pairs of times, and keep the table
            tables[step.state] = top
        note = trace[n_traced]
        note.step, note.bottom, note.table, note.round = index, top, tables[step.state], round_
        if step.kind == layout.TRANSFER:
            top = steps.transfer(work, step, parameters[plan.periods[gap]], note.table, top)
        elif step.kind == layout.SETTLE:
            top = steps.settle(work, step, top)
        elif step.kind == layout.START:
            steps.start_path(work, step)
        else:
            top = steps.rebase(work, step, parameters[plan.periods[gap]], top)
        n_traced += 1
        index += 1
    return FULL if top == FULL else n_traced


@inlined
def _backward(
    work: Work, trace: NDArray, gradient: NDArray, negligible: float, rounds_used: NDArray
) -> None:
    """Reverse the traced steps."""
    store(work.tape, work.starts[OUTCOME] + WIDTH, 1.0)
    store(work.tape, work.starts[CONDITION] + WIDTH, ROUNDING - 1.0)
    for position in range(trace.size - 1, -1, -1):
        note = trace[position]
        step = work.plan.steps[note.step]
        gap = work.subject.first_time + step.gap
        if step.kind == layout.TRANSFER:
            own = gradient[work.plan.periods[gap]]
            usage = steps.pull_back_transfer(work, step, own, note.table, note.bottom)
            if rounds_used.size and abs(usage) > negligible:
                rounds_used[gap] = max(rounds_used[gap], note.round + 1)
        elif step.kind == layout.SETTLE:
            steps.pull_back_settle(work, step, note.bottom)
        elif step.kind != layout.START:
            steps.pull_back_rebase(work, step, gradient[work.plan.periods[gap]], note.bottom)


@inlined
def _settle_result(work: Work, parameters: NDArray, gradient: NDArray) -> float:
    """The subject's log-likelihood. Where it or its gradient is no number: −inf, and 0."""
    outcome, condition = work.tape[work.starts[OUTCOME]], work.tape[work.starts[CONDITION]]
    first = work.plan.periods[work.subject.first_time]
    last = work.plan.periods[work.subject.first_time + work.subject.n_times - 1]
    check = outcome + condition
    for period in range(first, last + 1):
        for slot in range(parameters.shape[1]):
            check += parameters[period, slot] + (gradient[period, slot] if gradient.size else 0.0)
    if math.isfinite(check) and min(outcome, condition) > _IMPOSSIBLE:
        return outcome - (1.0 - ROUNDING) * condition
    for period in range(first, min(last + 1, len(gradient))):
        for slot in range(parameters.shape[1]):
            gradient[period, slot] = 0.0
    return -math.inf


@register_jitable
def _unpack(
    planned: NDArray, times: NDArray, chosen: NDArray, numbers: NDArray
) -> tuple[Plan, Quadrature]:
    plan = Plan(
        part(planned, 0).view(layout.STATE),
        part(planned, 1).view(layout.EDGE),
        part(planned, 2).view(layout.SUBJECT),
        part(planned, 3).view(layout.STEP),
        part(planned, 4).view(layout.BLOCK),
        part(planned, 5),
        part(planned, 6),
        times,
    )
    rules = part(chosen, 3).view(layout.RULE)
    by_gap = part(chosen, 0), part(chosen, 1)
    return plan, Quadrature(*by_gap, part(chosen, 2), rules, part(chosen, 4), numbers)


def _build_entry(digest: str) -> Callable[..., None]:
    def run(
        parameters: NDArray,
        packed: tuple[NDArray, NDArray, NDArray, NDArray],
        chosen: NDArray,
        results: tuple[NDArray, NDArray, NDArray],
        negligible: float,
    ) -> None:
        assert len(digest) > 0
        loglik, gradient, rounds_used = results
        plan, quadrature = _unpack(*packed)
        most_blocks = 0
        for index in chosen:
            most_blocks = max(most_blocks, plan.subjects[index].n_blocks)
        starts, log_lengths = np.empty(most_blocks + 1, np.int64), np.empty(most_blocks)
        tables = np.empty(plan.states.size, np.int64)
        tape, trace = np.empty(_FIRST_TAPE), np.empty(_FIRST_TAPE // 32, _TRACE)
        for index in chosen:
            while True:
                work = Work(plan, quadrature, plan.subjects[index], tape, starts, log_lengths)
                n_traced = _forward(work, parameters, trace, tables)
                if n_traced != FULL or tape.size >= LONGEST_TAPE:
                    break
                tape, trace = np.empty(4 * tape.size), np.empty(4 * trace.size, _TRACE)
            if n_traced == FULL:
                loglik[index] = math.nan
                continue
            if gradient.size:
                _backward(work, trace[:n_traced], gradient, negligible, rounds_used)
            loglik[index] = _settle_result(work, parameters, gradient)

    return run


@cache
def kernel() -> Any:
    """The compiled ``run(parameters, packed, chosen, results, negligible)``.

    ``parameters`` has a row for each covariate period and a column for each slot. ``packed`` is
    the arrays of the plan and of the rule. For the ``chosen`` subjects it fills three ``results``:

    - each subject's log-likelihood; NaN only if the subject outgrew `LONGEST_TAPE`;
    - its gradient, added to an array shaped like ``parameters``, unless that array is empty;
    - for each gap, the rounds of unseen moves that are more likely than ``negligible``,
      unless that array is empty.
    """
    integers = types.Array(types.int64, 1, "C", readonly=True)
    numbers = types.Array(types.float64, 1, "C", readonly=True)
    signature = (
        types.Array(types.float64, 2, "C", readonly=True),
        types.Tuple([integers, numbers] * 2),
        integers,
        types.Tuple([types.float64[::1], types.float64[:, ::1], types.int64[::1]]),
        types.float64,
    )
    return compile_entry(_build_entry, signature, "semi-Markov kernel")
