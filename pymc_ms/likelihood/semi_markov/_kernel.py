"""Compiled: the kernel's entry point, which owns the working memory."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_ms._numerics.jit import by_symbol, compile_entry, compiled
from pymc_ms.families._registry import load_families
from pymc_ms.likelihood.semi_markov import _layout as layout
from pymc_ms.likelihood.semi_markov._layout import Plan, Quadrature, part
from pymc_ms.likelihood.semi_markov._passes import TRACE
from pymc_ms.likelihood.semi_markov._subject import Memory, run_subject

#: One subject's tape is at most this many numbers (1 GiB).
LONGEST_TAPE = 2**27
_FIRST_TAPE = 2**15

_NAME = "semi-Markov kernel"
_INTEGERS = types.Array(types.int64, 1, "C", readonly=True)
_SIGNATURE = (
    types.Array(types.float64, 2, "C", readonly=True),
    types.Tuple([_INTEGERS, types.Array(types.float64, 1, "C", readonly=True)] * 2),
    _INTEGERS,
    types.Tuple([types.float64[::1], types.float64[:, ::1], types.int64[::1]]),
    types.float64,
)
#: For compiled callers, once `kernel` has been called.
call_kernel = by_symbol(_NAME, _SIGNATURE)


@register_jitable
def _unpack(
    planned: NDArray, times: NDArray, chosen: NDArray, numbers: NDArray
) -> tuple[Plan, Quadrature]:
    plan = Plan(
        part(planned, 0).view(layout.STATE),
        part(planned, 1).view(layout.EDGE),
        part(planned, 2).view(layout.SUBJECT),
        part(planned, 3).view(layout.BRANCH),
        part(planned, 4).view(layout.PIN),
        part(planned, 5).view(layout.LINK),
        part(planned, 6).view(layout.STEP),
        part(planned, 7).view(layout.BLOCK),
        part(planned, 8),
        part(planned, 9),
        times,
    )
    rules = part(chosen, 3).view(layout.RULE)
    by_gap = part(chosen, 0), part(chosen, 1)
    return plan, Quadrature(*by_gap, part(chosen, 2), rules, part(chosen, 4), numbers)


@register_jitable
def _allocate(plan: Plan, chosen: NDArray, n_slots: int) -> tuple[NDArray, ...]:
    """All of `Memory` but the tape and its trace."""
    n_blocks = n_times = n_periods = 0
    for index in chosen:
        subject = plan.subjects[index]
        n_periods = max(n_periods, subject.n_periods)
        for at in range(subject.first_branch, subject.first_branch + subject.n_branches):
            n_blocks = max(n_blocks, plan.branches[at].n_blocks)
            n_times = max(n_times, plan.branches[at].n_times)
    return (
        np.empty(plan.states.size, np.int64),
        np.empty(n_blocks, np.int64),
        np.empty(n_blocks),
        np.empty(n_times),
        np.empty(n_times),
        np.empty((n_periods, n_slots)),
        np.empty((n_periods, n_slots)),
        np.empty(2),
        np.empty((2, n_periods, n_slots)),
    )


@compiled
def _run_some(
    plan: Plan,
    quadrature: Quadrature,
    chosen: NDArray,
    parameters: NDArray,
    memory: Memory,
    results: tuple[NDArray, ...],
    negligible: float,
) -> int:
    """Run subjects until one outgrows the tape. Returns how many are done."""
    for done in range(len(chosen)):
        if not run_subject(plan, quadrature, chosen[done], parameters, memory, results, negligible):
            return done
    return len(chosen)


def _build_entry(version: int) -> Callable[..., None]:
    def run(
        parameters: NDArray,
        packed: tuple[NDArray, NDArray, NDArray, NDArray],
        chosen: NDArray,
        results: tuple[NDArray, NDArray, NDArray],
        negligible: float,
    ) -> None:
        assert version > 0
        plan, quadrature = _unpack(*packed)
        scratch = _allocate(plan, chosen, parameters.shape[1])
        size, done = _FIRST_TAPE, 0
        while done < len(chosen):
            memory = Memory(np.empty(size), np.empty(size // 32, TRACE), *scratch)
            done += _run_some(
                plan, quadrature, chosen[done:], parameters, memory, results, negligible
            )
            if size >= LONGEST_TAPE and done < len(chosen):
                results[0][chosen[done]] = math.nan
                done += 1
            size = min(4 * size, LONGEST_TAPE)

    return run


@cache
def kernel() -> Any:
    """The compiled ``run(parameters, packed, chosen, results, negligible)``.

    ``parameters`` has a row for each covariate period and a column for each slot. ``packed`` is
    the arrays of the plan and of the rule. For the ``chosen`` subjects it fills three ``results``:

    - each subject's log-likelihood; NaN only if the subject outgrew `LONGEST_TAPE`;
    - its gradient, in an array of zeros shaped like ``parameters``, unless that array is empty;
    - by gap and state, the rounds of unseen moves that are more likely than the gap's share of
      ``negligible``, unless that array is empty.
    """
    load_families()
    return compile_entry(_build_entry, _SIGNATURE, _NAME)
