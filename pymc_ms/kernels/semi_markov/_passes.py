"""Compiled: the forward and backward pass over one branch."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms._numerics.jit import inlined, pasted
from pymc_ms._numerics.lanes import WIDTH, store
from pymc_ms.kernels._packing import IMPOSSIBLE, NONE, record
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov import _steps as steps
from pymc_ms.kernels.semi_markov._early_entries import merge, pull_back_merge
from pymc_ms.kernels.semi_markov._layout import CONDITION, OUTCOME
from pymc_ms.kernels.semi_markov._work import FULL, Work, lay_out_blocks
from pymc_ms.kernels.semi_markov.hazards._forward import ROUNDING

#: What the forward pass notes of each step that it runs.
TRACE = record("step", "bottom", "table", "round")


@pasted
def forward(work: Work, parameters: NDArray, trace: NDArray, tables: NDArray) -> int:
    """Run a branch's steps. Returns how many were traced, or FULL."""
    plan, branch = work.plan, work.branch
    top, n_traced = lay_out_blocks(work), 0
    following, end = branch.first_step, branch.first_step + branch.n_steps
    loop_start = loop_end = round_ = n_rounds = 0
    while following < end:
        index, step = following, plan.steps[following]
        gap, this_round = branch.first_time + step.gap, round_
        following += 1
        if step.kind == layout.REPEAT:
            loop_start, loop_end, n_rounds = following, following + step.count, 0
            continue
        if index < loop_end:
            own_rounds = work.quadrature.rounds[gap * plan.states.size + step.state]
            n_rounds = max(n_rounds, own_rounds)
            if following == loop_end:
                round_ = round_ + 1 if round_ + 1 < n_rounds else 0
                following = loop_start if round_ else loop_end
            if this_round >= own_rounds:
                continue
        if top == FULL or n_traced == trace.size:
            return FULL
        if this_round == 0 and step.kind == layout.TRANSFER:
            tables[step.state] = top  # later rounds meet the same pairs of times, and keep it
        note = trace[n_traced]
        note.step, note.bottom, note.table = index, top, tables[step.state]
        note.round = this_round if index < loop_end else NONE
        if step.kind == layout.TRANSFER:
            top = steps.transfer(work, step, parameters[plan.periods[gap]], note.table, top)
        elif step.kind == layout.SETTLE:
            top = steps.settle(work, step, top)
        elif step.kind == layout.START:
            steps.start_path(work, step)
        elif step.kind == layout.WEIGH:
            steps.weigh(work, step, parameters[plan.periods[gap]])
        elif step.kind == layout.MERGE:
            top = merge(work, step, top)
        else:
            top = steps.rebase(work, step, parameters[plan.periods[gap]], top)
        n_traced += 1
    return FULL if top == FULL else n_traced


@inlined
def log_ratio(outcome: float, condition: float) -> float:
    """The log of a conditional probability; −inf if either part is impossible."""
    if outcome < IMPOSSIBLE or condition < IMPOSSIBLE:
        return -np.inf
    return outcome - (1.0 - ROUNDING) * condition


@inlined
def result(work: Work) -> float:
    """The branch's log-likelihood, after `forward`."""
    return log_ratio(work.tape[work.starts[OUTCOME]], work.tape[work.starts[CONDITION]])


@pasted
def backward(
    work: Work,
    trace: NDArray,
    parameters: NDArray,
    gradient: NDArray,
    negligible: float,
    rounds_used: NDArray,
) -> None:
    """Reverse the traced steps."""
    store(work.tape, work.starts[OUTCOME] + WIDTH, 1.0)
    store(work.tape, work.starts[CONDITION] + WIDTH, ROUNDING - 1.0)
    for position in range(trace.size - 1, -1, -1):
        note = trace[position]
        step = work.plan.steps[note.step]
        gap = work.branch.first_time + step.gap
        values, own = parameters[work.plan.periods[gap]], gradient[work.plan.periods[gap]]
        if step.kind == layout.TRANSFER:
            usage = steps.pull_back_transfer(work, step, values, own, note.table, note.bottom)
            if rounds_used.size and abs(usage) * work.branch.n_times > negligible:
                at = gap * work.plan.states.size + step.state
                rounds_used[at] = max(rounds_used[at], note.round + 1)
        elif step.kind == layout.SETTLE:
            steps.pull_back_settle(work, step, note.bottom)
        elif step.kind == layout.MERGE:
            pull_back_merge(work, step, note.bottom)
        elif step.kind == layout.WEIGH:
            steps.pull_back_weigh(work, step, values, own)
        elif step.kind != layout.START:
            steps.pull_back_rebase(work, step, values, own, note.bottom)
