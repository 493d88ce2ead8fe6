"""Quadrature rules on (0, 1), with the interpolation that two moves in one gap need.

Two kinds share one format. A Gauss rule, its nodes pushed towards singular ends by a beta
distribution function, is the cheapest for ordinary shapes. A tanh-sinh rule takes more nodes
but any end-point singularity and any boundary layer.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_ms._numerics.lanes import WIDTH

#: How an integrand can behave at one end of its range: smoothly; as a positive power of the
#: distance; or as a power that may be negative, as a density with shape below 1 does.
SMOOTH, WEAK, STRONG = range(3)


class Ends(NamedTuple):
    """How the integrands of one gap behave at their ends."""

    left: int = SMOOTH
    right: int = SMOOTH
    #: Whether there are two moves in the gap, and so an inner integral from its start to a node.
    nested: bool = False
    inner_left: int = SMOOTH
    inner_right: int = SMOOTH
    #: Whether the kernel itself interpolates in the gap, which needs a map that it can invert.
    split: bool = False
    #: Whether the gap starts at time 0 of a singular forward clock, which is not held in logs.
    from_zero: bool = False


class Level(NamedTuple):
    """One degree of fineness, which gives a rule for any `Ends`."""

    is_gauss: bool
    n_nodes: int
    n_inner: int
    #: For each kind of end. Gauss: the power of the map. Tanh-sinh: −log of the last distance.
    grading: tuple[float, float, float]
    #: The power of the Gauss variable that is taken into the weight at a strong end.
    damping: int = 0
    #: More nodes for a gap with a strong end.
    extra: int = 0


class _Points(NamedTuple):
    """Nodes x in (0, 1), held as log x and log(1 − x) so that neither end loses digits."""

    variable: NDArray
    log_x: NDArray
    log_rest: NDArray
    log_weight: NDArray


class Rule(NamedTuple):
    """A rule in the kernel's format: see `join`."""

    nodes: NDArray
    pairs: NDArray
    matrix: NDArray
    windows: NDArray


_STENCIL = 14


def _exp(logs: NDArray) -> NDArray:
    """exp, with 0 in place of numbers so small that arithmetic on them is slow."""
    return np.where(logs < -650, 0.0, np.exp(np.maximum(logs, -650)))


def _gauss(level: Level, size: int, ends: tuple[int, int], invertible: bool = False) -> _Points:
    """Gauss–Jacobi, which spends none of its degree on the known part of the map's slope."""
    left, right = (level.grading[end] for end in ends)
    a, b = (level.damping if end == STRONG else level.grading[end] - 1 for end in ends)
    roots, weights = special.roots_jacobi(size, b, a)
    y, rest = (1 + roots) / 2, (1 - roots) / 2
    log_weight = np.log(weights / 2 ** (1 + a + b)) + (left - 1 - a) * np.log(y) - b * np.log(rest)
    if invertible:  # x = 1 − (1 − y^left)^right
        log_root = np.log1p(-(y**left))
        log_weight += np.log(left * right) + (right - 1) * log_root
        return _Points(y, np.log(-np.expm1(right * log_root)), right * log_root, log_weight)
    log_weight += (right - 1) * np.log(rest) - special.betaln(left, right)
    log_x, log_rest = np.log([special.betainc(left, right, y), special.betainc(right, left, rest)])
    return _Points(y, log_x, log_rest, log_weight)


def _tanh_sinh(level: Level, size: int, ends: tuple[int, int]) -> _Points:
    left, right = (level.grading[end] for end in ends)
    u = np.linspace(-np.arcsinh(left / np.pi), np.arcsinh(right / np.pi), size)
    logit = np.pi * np.sinh(u)
    log_x, log_rest = special.log_expit(logit), special.log_expit(-logit)
    return _Points(
        u, log_x, log_rest, log_x + log_rest + np.log(np.pi * np.cosh(u) * (u[1] - u[0]))
    )


def _lagrange(nodes: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """The Lagrange basis of the nodes at each point, and its barycentric weights."""
    differences = 4 / np.ptp(nodes) * (nodes[:, None] - nodes)
    weights = 1 / np.prod(differences + np.eye(len(nodes)), axis=1)
    distances = points[:, None] - nodes
    terms = weights / np.where(distances == 0, 1e-200, distances)
    return terms / terms.sum(axis=1, keepdims=True), weights


def _global_basis(outer: _Points, log_x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """Interpolate by a polynomial in the Gauss variable plus a multiple of log x.

    A density that starts as a power of x is then matched without knowing the power.
    """
    basis, weights = _lagrange(outer.variable, y)
    missed = log_x - basis @ outer.log_x
    return np.zeros(len(y), np.int64), basis + np.outer(missed, weights / (weights @ outer.log_x))


def _local_basis(outer: _Points, log_x: NDArray, log_rest: NDArray) -> tuple[NDArray, NDArray]:
    """Interpolate from the nearest nodes; below the first node, continue as a power of x."""
    u, size = outer.variable, len(outer.variable)
    width = min(_STENCIL, size // 4 * 2)
    place = (np.arcsinh((log_x - log_rest) / np.pi) - u[0]) / (u[1] - u[0])
    first = np.clip(np.floor(place).astype(np.int64) - width // 2 + 1, 0, size - width)
    basis, _ = _lagrange(np.arange(width, dtype=float), np.maximum(place, 0) - first)
    below = place < 0
    beyond = (log_x[below] - outer.log_x[0]) / (outer.log_x[1] - outer.log_x[0])
    basis[below] = 0
    basis[below, 0], basis[below, 1] = 1 - beyond, beyond
    return first, basis


def _share_windows(first: NDArray, basis: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Give each four neighbouring pairs one window of nodes, padded with zeros to whole lanes."""
    groups = first.reshape(-1, WIDTH)
    width = basis.shape[1] + int(np.ptp(groups, axis=1).max())
    width += -width % WIDTH
    windows = np.minimum(groups.min(axis=1), size - width)
    columns = (first - np.repeat(windows, WIDTH))[:, None] + np.arange(basis.shape[1])
    matrix = np.zeros((len(first), width))
    np.put_along_axis(matrix, columns, basis, axis=1)
    return matrix.reshape(-1, WIDTH, width).transpose(0, 2, 1), windows


def _rows_by_node(outer: _Points, powers: tuple[float, float], split: bool) -> NDArray:
    """The rows that the layout names."""
    size, logs = len(outer.variable), np.stack([outer.log_x, outer.log_rest])
    angles = np.pi * (np.arange(size) + 0.5) / size
    chebyshev = np.sin(angles / 2) ** 2, np.sin(angles) * (-1) ** np.arange(size)
    weights = _lagrange(outer.variable, np.empty(0))[1] if split else np.zeros(size)
    for_split = outer.variable, weights / (weights @ outer.log_x or 1), np.resize(powers, size)
    span = span_rule(2 * size).reshape(4, size)
    return np.vstack([_exp(logs), outer.log_weight, logs, *chebyshev, *for_split, span])


@lru_cache
def span_rule(size: int) -> NDArray:
    """The log nodes and then the log weights of a rule for a cumulative hazard."""
    points = _gauss(Level(True, size, 0, (1, 3, 3)), size, (WEAK, SMOOTH))
    return np.r_[points.log_x, points.log_weight]


@lru_cache(maxsize=512)
def make_rule(level: Level, ends: Ends) -> Rule:
    """Build the rule of one level for one kind of gap."""
    if ends.split and not level.is_gauss:
        level = level._replace(is_gauss=True, grading=(1, 3, min(level.n_nodes / 3, 40)), damping=1)
    if ends.from_zero:
        level = level._replace(grading=(*level.grading[:2], min(level.grading[2], 600)))
    points = partial(_gauss, invertible=ends.split) if level.is_gauss else _tanh_sinh
    size = level.n_nodes + level.extra * (STRONG in (ends.left, ends.right))
    outer = points(level, size, (ends.left, ends.right))
    left, right = level.grading[ends.left], level.grading[ends.right]
    nodes = _rows_by_node(outer, (left, right), ends.split)
    if not ends.nested:
        return Rule(nodes, np.empty((3, 0)), np.empty((0, 0, WIDTH)), np.empty(0, np.int64))
    n_inner = level.n_inner + level.extra * (ends.inner_left == STRONG)
    inner = points(level, n_inner, (ends.inner_left, ends.inner_right))
    log_entry, log_duration, log_weight = (
        np.add.outer(part, outer.log_x).ravel()
        for part in (inner.log_x, inner.log_rest, inner.log_weight)
    )
    log_rest = np.logaddexp(np.tile(outer.log_rest, n_inner), log_duration)
    if ends.split:
        log_rest = np.where(log_entry < -1, np.log1p(-np.exp(np.minimum(log_entry, -1))), log_rest)
        first, basis = _global_basis(outer, log_entry, (-np.expm1(log_rest / right)) ** (1 / left))
    elif level.is_gauss:
        y = np.where(
            log_entry < log_rest,
            special.betaincinv(left, right, np.exp(log_entry)),
            1 - special.betaincinv(right, left, np.exp(np.minimum(log_rest, 0))),
        )
        first, basis = _global_basis(outer, log_entry, y)
    else:
        first, basis = _local_basis(outer, log_entry, log_rest)
    pairs = np.stack([log_duration, log_weight, _exp(log_entry)])
    return Rule(nodes, pairs, *_share_windows(first, basis, size))


def join(rules: Sequence[Rule]) -> tuple[NDArray, NDArray, NDArray]:
    """Lay rules end to end, as the last three arrays of a `Quadrature`.

    A rule's numbers are: the rows by node that the layout names; the log duration, log weight
    and entry position of each pair; and, for each four pairs, the weights of their window.
    """
    records, numbers, windows = [], [], []
    at = first_window = 0
    for rule in rules:
        n_nodes, pairs = rule.nodes.shape[1], at + rule.nodes.size
        sizes = (n_nodes, rule.pairs.shape[1] // n_nodes, rule.matrix.shape[1])
        records.append((*sizes, at, pairs, pairs + rule.pairs.size, first_window))
        numbers += [rule.nodes.ravel(), rule.pairs.ravel(), rule.matrix.ravel()]
        windows.append(rule.windows)
        at = pairs + rule.pairs.size + rule.matrix.size
        first_window += len(rule.windows)
    return np.array(records, np.int64).ravel(), np.concatenate(windows), _aligned(numbers)


def _aligned(parts: Sequence[NDArray]) -> NDArray:
    """End to end, from the start of a cache line, so that no four lanes straddle two."""
    size = sum(part.size for part in parts)
    room = np.empty(size + 8)
    return np.concatenate(parts, out=room[-room.ctypes.data % 64 // 8 :][:size])
