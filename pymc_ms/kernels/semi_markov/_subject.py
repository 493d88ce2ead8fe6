"""Compiled: one subject's likelihood, summed over its branches and their latent times."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from pymc_ms._numerics.jit import inlined, pasted
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels.semi_markov._layout import LOG_WEIGHT, REST, Plan, Quadrature
from pymc_ms.kernels.semi_markov._passes import backward, forward, log_ratio, result
from pymc_ms.kernels.semi_markov._work import FULL, Work
from pymc_ms.kernels.semi_markov.hazards._forward import ROUNDING

_SHORTEST_GAP = 1e-300


class Memory(NamedTuple):
    """Scratch arrays, large enough for any one subject."""

    tape: NDArray
    trace: NDArray
    tables: NDArray
    starts: NDArray
    log_lengths: NDArray
    times: NDArray
    lengths: NDArray
    #: By period and slot: a branch's parameters and gradient.
    parameters: NDArray
    gradient: NDArray
    #: The log-likelihood of the outcome and of the condition, and their gradients.
    sums: NDArray
    sum_gradients: NDArray


@inlined
def _place_times(work: Work, rule: Any, node: int) -> float:
    """Set the branch's times, with its latent times at one ``node``. Returns its log weight."""
    branch, numbers, size = work.branch, work.quadrature.numbers, rule.n_nodes
    for time in range(branch.n_times):
        work.times[time] = work.plan.times[branch.first_time + time]
    for gap in range(branch.n_times - 1):
        work.lengths[gap] = work.times[gap + 1] - work.times[gap]
    log_weight = 0.0
    for latent_time in work.plan.latent_times[
        branch.first_latent : branch.first_latent + branch.n_latent
    ]:
        at, room = rule.nodes + node % size, work.lengths[latent_time.rest]
        before, after = room * numbers[at], room * numbers[at + REST * size]
        if min(before, after) < _SHORTEST_GAP:
            return -math.inf
        work.lengths[latent_time.time - 1], work.lengths[latent_time.rest] = before, after
        work.times[latent_time.time] = work.times[latent_time.time - 1] + before
        log_weight += numbers[at + LOG_WEIGHT * size] + math.log(room)
        node //= size
    return log_weight


@inlined
def _link(work: Work, matrix: NDArray, n_periods: int, reverse: bool) -> None:
    """Add the effects of events' times to a branch's parameters, or pull a gradient back."""
    branch = work.branch
    for link in work.plan.links[branch.first_link : branch.first_link + branch.n_links]:
        factor = 1.0 if link.time == NONE else work.times[link.time]
        source, target = (link.target, link.source) if reverse else (link.source, link.target)
        for period in range(n_periods):
            matrix[period, target] += factor * matrix[period, source]


@inlined
def _accumulate(memory: Memory, side: int, term: float, n_periods: int) -> None:
    """Add a term to one of the sums, in logs, and average its gradient in."""
    fraction = 1.0
    if memory.sums[side] == -math.inf:
        memory.sums[side] = term
    else:
        difference = term - memory.sums[side]
        memory.sums[side] = max(term, memory.sums[side]) + math.log1p(math.exp(-abs(difference)))
        fraction = 1 / (1 + math.exp(-difference))
    for period in range(n_periods if fraction > 0 else 0):
        mean, new = memory.sum_gradients[side, period], memory.gradient[period]
        for slot in range(mean.size):
            mean[slot] = (1 - fraction) * mean[slot] + fraction * new[slot]


@pasted
def _run_branch(
    work: Work, parameters: NDArray, memory: Memory, results: tuple[NDArray, ...], negligible: float
) -> bool:
    """Add a branch to the sums. Returns whether it fitted on the tape."""
    branch, n_periods, (_, gradient, rounds_used) = work.branch, len(parameters), results
    quadrature, n_nodes = work.quadrature, 1
    rule = quadrature.rules[quadrature.rule_of_gap[branch.first_time + branch.n_times - 1]]
    for _ in range(branch.n_latent):
        n_nodes *= rule.n_nodes
    for node in range(n_nodes):
        log_weight = _place_times(work, rule, node)
        if log_weight == -math.inf:
            continue
        for period in range(n_periods):
            for slot in range(parameters.shape[1]):
                memory.parameters[period, slot] = parameters[period, slot]
                memory.gradient[period, slot] = 0.0
        _link(work, memory.parameters, n_periods, False)
        n_traced = forward(work, memory.parameters, memory.trace, memory.tables)
        if n_traced == FULL:
            return False
        term = result(work) + log_weight
        if term == -math.inf:
            continue
        if gradient.size:
            trace = memory.trace[:n_traced]
            backward(work, trace, memory.parameters, memory.gradient, negligible, rounds_used)
            _link(work, memory.gradient, n_periods, True)
        _accumulate(memory, branch.is_condition, term, n_periods if gradient.size else 0)
    return True


@pasted
def run_subject(
    plan: Plan,
    quadrature: Quadrature,
    index: int,
    parameters: NDArray,
    memory: Memory,
    results: tuple[NDArray, ...],
    negligible: float,
) -> bool:
    """Write one subject's results. Returns whether it fitted on the tape.

    Where its log-likelihood or gradient is no number, they are −inf and 0.
    """
    subject, (loglik, gradient, _) = plan.subjects[index], results
    own = parameters[subject.first_period : subject.first_period + subject.n_periods]
    branches = plan.branches[subject.first_branch : subject.first_branch + subject.n_branches]
    memory.sums[0] = -math.inf
    memory.sums[1] = -math.inf if branches[branches.size - 1].is_condition else 0.0
    outcome, condition = memory.sum_gradients[0], memory.sum_gradients[1]
    for period in range(len(own)):
        for slot in range(own.shape[1]):
            outcome[period, slot] = condition[period, slot] = 0.0
    tape, starts, log_lengths = memory.tape, memory.starts, memory.log_lengths
    for branch in branches:
        work = Work(
            plan, quadrature, branch, tape, starts, log_lengths, memory.times, memory.lengths
        )
        if not _run_branch(work, own, memory, results, negligible):
            return False
    value = check = log_ratio(memory.sums[0], memory.sums[1])
    for period in range(len(own)):
        for slot in range(own.shape[1]):
            outcome[period, slot] -= (1.0 - ROUNDING) * condition[period, slot]
            check += own[period, slot] + outcome[period, slot]
    loglik[index] = value if math.isfinite(check) else -math.inf
    for period in range(len(own) if gradient.size and math.isfinite(check) else 0):
        for slot in range(own.shape[1]):
            gradient[subject.first_period + period, slot] = outcome[period, slot]
    return True
