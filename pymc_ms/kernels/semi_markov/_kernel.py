"""Compiled: the kernel's entry point, which owns the working memory."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_ms._numerics.jit import by_symbol, compile_entry, compiled
from pymc_ms.families._registry import load_families
from pymc_ms.kernels._packing import KERNEL_SIGNATURE, part
from pymc_ms.kernels.semi_markov import _layout as layout
from pymc_ms.kernels.semi_markov._layout import Plan, Quadrature
from pymc_ms.kernels.semi_markov._passes import TRACE
from pymc_ms.kernels.semi_markov._subject import Memory, run_subject

#: One subject's tape is at most this many numbers (1 GiB).
LONGEST_TAPE = 2**27
_FIRST_TAPE = 2**15

_NAME = "semi-Markov kernel"
#: For compiled callers, once `kernel` has been called.
call_kernel = by_symbol(_NAME, KERNEL_SIGNATURE)


@register_jitable
def unpack_plan(planned: NDArray, times: NDArray) -> Plan:
    """View a packed plan as its records."""
    return Plan(
        part(planned, 0).view(layout.STATE),
        part(planned, 1).view(layout.EDGE),
        part(planned, 2).view(layout.TIME_EFFECT),
        part(planned, 3).view(np.float64),
        part(planned, 4).view(layout.SUBJECT),
        part(planned, 5).view(layout.BRANCH),
        part(planned, 6).view(layout.LATENT_TIME),
        part(planned, 7).view(layout.LINK),
        part(planned, 8).view(layout.STEP),
        part(planned, 9).view(layout.BLOCK),
        part(planned, 10),
        part(planned, 11),
        times,
    )


@register_jitable
def _unpack_rule(chosen: NDArray, numbers: NDArray) -> Quadrature:
    rules = part(chosen, 3).view(layout.RULE)
    by_gap = part(chosen, 0), part(chosen, 1)
    return Quadrature(*by_gap, part(chosen, 2), rules, part(chosen, 4), numbers)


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
        plan, quadrature = unpack_plan(packed[0], packed[1]), _unpack_rule(packed[2], packed[3])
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
    """The compiled entry point. A subject that outgrows `LONGEST_TAPE` gets NaN."""
    load_families()
    return compile_entry(_build_entry, KERNEL_SIGNATURE, _NAME, short_loops=True)
