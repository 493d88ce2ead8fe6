"""Compiled: the likelihood of a chain that moves only at given times, and its derivatives.

States are in an order in which every move goes up, so all matrices are upper triangular. The
bins' matrices are multiplied once, in a binary tree. A gap of any length is then one forward and
one backward pass of a vector through at most 2·log₂(bins) of the tree's nodes.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_ms._numerics.jit import compile_entry, compiled, pasted

#: A stop's columns: its bins before any move that is seen, its tree, and two rows of the masks.
FIRST, END, TREE, JUMPS, KEPT = range(5)
#: A segment's columns. A `GHOSTS` segment's weight is divided by the previous one's probability.
FIRST_STOP, N_STOPS, START, GHOSTS = range(4)


@pasted
def _multiply(vector: NDArray, i: int, matrices: NDArray, node: int, out: int, size: int) -> None:
    for column in range(size):
        total = 0.0
        for state in range(column + 1):
            total += vector[i, state] * matrices[node, state, column]
        vector[out, column] = total


@compiled
def _build(
    trees: NDArray, moves: NDArray, stays: NDArray, edges: NDArray, allowed: NDArray
) -> None:
    bins, size = stays.shape
    for tree in range(len(allowed)):
        base = 2 * bins * tree
        for k in range(bins):
            for state in range(size):
                trees[base + bins + k, state, state] = stays[k, state]
            for e in range(len(edges)):
                trees[base + bins + k, edges[e, 0], edges[e, 1]] = moves[k, e] * allowed[tree, e]
        for node in range(bins - 1, 0, -1):
            left = base + 2 * node
            for a in range(size):
                for c in range(a, size):
                    total = 0.0
                    for b in range(a, c + 1):
                        total += trees[left, a, b] * trees[left + 1, b, c]
                    trees[base + node, a, c] = total


@compiled
def _pull_back(
    trees: NDArray, bars: NDArray, edges: NDArray, allowed: NDArray, out: tuple[NDArray, NDArray]
) -> None:
    by_move, by_stay = out
    bins, size = by_stay.shape
    for tree in range(len(allowed)):
        base = 2 * bins * tree
        for node in range(1, bins):
            left = base + 2 * node
            for a in range(size):
                for c in range(a, size):
                    bar = bars[base + node, a, c]
                    for b in range(a, c + 1):
                        bars[left, a, b] += bar * trees[left + 1, b, c]
                        bars[left + 1, b, c] += bar * trees[left, a, b]
        for k in range(bins):
            for state in range(size):
                by_stay[k, state] += bars[base + bins + k, state, state]
            for e in range(len(edges)):
                by_move[k, e] += bars[base + bins + k, edges[e, 0], edges[e, 1]] * allowed[tree, e]


@pasted
def _cover(nodes: NDArray, top: int, first: int, end: int, bins: int, base: int) -> int:
    """List, in order of time, the nodes that make up some bins. The end of `nodes` is scratch."""
    low, high, right = first + bins, end + bins, len(nodes)
    while low < high:
        nodes[top], nodes[right - 1] = base + low, base + high - 1
        top, right = top + (low & 1), right - (high & 1)
        low, high = (low + 1) >> 1, high >> 1
    for at in range(right, len(nodes)):
        nodes[top] = nodes[at]
        top += 1
    return top


@compiled
def _run_segment(
    plan: tuple[NDArray, ...],
    segment: int,
    weight: float,
    moves: NDArray,
    by_move: NDArray,
    scratch: tuple[NDArray, ...],
) -> float:
    """Add a segment's derivatives, times its weight. Returns its log-likelihood."""
    (edges, _, masks, stops, segments), (trees, bars, vectors, nodes, factors) = plan, scratch
    size, bins, loglik, top = masks.shape[1], len(moves), 0.0, 0
    first, end = (
        segments[segment, FIRST_STOP],
        segments[segment, FIRST_STOP] + segments[segment, N_STOPS],
    )
    for state in range(size):
        vectors[0, state] = masks[segments[segment, START], state]
    for stop in range(first, end):
        done = top
        top = _cover(
            nodes, top, stops[stop, FIRST], stops[stop, END], bins, 2 * bins * stops[stop, TREE]
        )
        for at in range(done, top):
            _multiply(vectors, at, trees, nodes[at], at + 1, size)
        nodes[top], jumps, total = -1 - stop, stops[stop, JUMPS], 0.0
        for state in range(size):
            vectors[top + 1, state] = vectors[top, state] * (jumps < 0)
        for e in range(len(edges) if jumps >= 0 else 0):
            flow = (
                vectors[top, edges[e, 0]] * masks[jumps, edges[e, 0]] * moves[stops[stop, END], e]
            )
            vectors[top + 1, edges[e, 1]] += flow
        for state in range(size):
            total += vectors[top + 1, state] * masks[stops[stop, KEPT], state]
        if not total > 1e-300:
            return -math.inf
        for state in range(size):
            vectors[top + 1, state] *= masks[stops[stop, KEPT], state] / total
        loglik, factors[top], top = loglik + math.log(total), 1 / total, top + 1
    for state in range(size):
        vectors[top, state] = weight
    for at in range(top - 1, -1, -1):  # each vector makes way for its bar
        node = nodes[at]
        if node >= 0:
            for state in range(size):
                total, before = 0.0, vectors[at, state]
                for column in range(state, size):
                    bars[node, state, column] += before * vectors[at + 1, column]
                    total += trees[node, state, column] * vectors[at + 1, column]
                vectors[at, state] = total
            continue
        stop = -1 - node
        jumps, k = stops[stop, JUMPS], stops[stop, END]
        for state in range(size):
            vectors[at + 1, state] *= masks[stops[stop, KEPT], state] * factors[at]
        for e in range(len(edges) if jumps >= 0 else 0):
            by_move[k, e] += (
                vectors[at, edges[e, 0]] * masks[jumps, edges[e, 0]] * vectors[at + 1, edges[e, 1]]
            )
        for state in range(size):
            vectors[at, state] = vectors[at + 1, state] * (jumps < 0)
        for e in range(len(edges) if jumps >= 0 else 0):
            vectors[at, edges[e, 0]] += (
                masks[jumps, edges[e, 0]] * moves[k, e] * vectors[at + 1, edges[e, 1]]
            )
    return loglik


def _build_entry(version: int) -> Callable[..., float]:
    def run(
        plan: Any, weights: NDArray, moves: NDArray, stays: NDArray, out: tuple[NDArray, NDArray]
    ) -> float:
        assert version > 0
        (edges, allowed, _, _, segments), (bins, size) = plan, stays.shape
        longest = 0
        for segment in range(len(segments)):
            longest = max(longest, segments[segment, N_STOPS])
        room = (longest + 1) * (2 * int(math.log2(bins)) + 6)
        shape = (2 * bins * len(allowed), size, size)
        scratch = (
            np.zeros(shape),
            np.zeros(shape),
            np.empty((room, size)),
            np.empty(room, np.int64),
            np.empty(room),
        )
        _build(scratch[0], moves, stays, edges, allowed)
        total = latest = 0.0
        for segment in range(len(segments)):
            weight = weights[segment] * (math.exp(-latest) if segments[segment, GHOSTS] else 1.0)
            if weight:
                latest = _run_segment(plan, segment, weight, moves, out[0], scratch)
                if latest == -math.inf:
                    return -math.inf
                total += 0.0 if segments[segment, GHOSTS] else weight * latest
        _pull_back(scratch[0], scratch[1], edges, allowed, out)
        return total

    return run


@cache
def expectation() -> Any:
    """The compiled ``run(plan, weights, moves, stays, (by_move, by_stay))``, the log-likelihood."""
    integers, numbers = types.int64[:, ::1], types.float64[:, ::1]
    plan = types.Tuple([integers, numbers, numbers, integers, integers])
    signature = (plan, types.float64[::1], numbers, numbers, types.Tuple([numbers, numbers]))
    return compile_entry(_build_entry, signature, "non-parametric estimator")
