"""Searching from several starts, and telling the optima apart."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

from pymc_ms._progress import progress
from pymc_ms.errors import ModelError
from pymc_ms.inference._search import ROUGH, Optimum, Search
from pymc_ms.model._coordinates import Coordinates
from pymc_ms.model._design import Block
from pymc_ms.model._options import BRANCH
from pymc_ms.model._problem import Problem, UnreachableError

_MOST_DEFAULT_STARTS = 12


@dataclass
class Found:
    """A distinct optimum, and how many searches ended there."""

    optimum: Optimum
    starts: int = 1


def find_optima(
    problem: Problem,
    coordinates: Coordinates,
    init: NDArray | None,
    starts: int | None,
    rng: np.random.Generator,
    progressbar: object,
) -> list[Found]:
    """The distinct optima reached, best first.

    The first search starts from ``init`` or from the crude rates. The next ones restart one
    transition at a time with a much steeper or much flatter hazard, since rival optima tend to
    differ in what one transition explains. The rest start at random.
    """
    scaling = problem.scaling
    shapes = [b for b in scaling.order if b.role == "shape" and scaling.level[b.indices].any()]
    if starts is None:
        starts = 1 if init is not None else min(2 + 2 * max(len(shapes), 1), _MOST_DEFAULT_STARTS)
    with progress("Searching", starts, progressbar) as advance:
        search = Search(problem, coordinates, advance)
        begin = scaling.uncentre(scaling.start()) if init is None else init
        point, value = search.approach(coordinates.point(begin, strict=init is not None))
        if not np.isfinite(value):
            raise ModelError(
                "The starting values give the data, or the prior, a density of zero. Check that "
                "init=, fix= and fixed parameters suit the unit of time, or give another init=."
            )
        found = [Found(search.finish(point))]
        advance(1)
        first = scaling.centre(coordinates.coefficients(found[0].optimum.point))
        variance = np.diag(np.linalg.pinv(found[0].optimum.information, hermitian=True))
        shapes.sort(key=lambda block: -np.abs(variance[block.indices]).max())
        for centred in islice(_later_starts(problem, first, shapes, rng), starts - 1):
            with suppress(UnreachableError):  # a start past the kernel's limits is no candidate
                _search_from(coordinates.point(scaling.uncentre(centred)), search, problem, found)
            advance(1)
    found.sort(key=lambda f: -f.optimum.value)
    return found[:1] + [f for f in found[1:] if f.optimum.converged]


def _later_starts(
    problem: Problem, first: NDArray, shapes: list[Block], rng: np.random.Generator
) -> Iterator[NDArray]:
    scaling, exposure = problem.scaling, problem.exposure
    for shape in shapes:
        for steepness, rate in ((6.0, 1 / exposure.span), (0.3, exposure.rates[shape.edge])):
            centred = first.copy()
            for block in scaling.order:
                if block.edge == shape.edge and block.role != BRANCH:
                    level = scaling.typical.level(block, rate, steepness)
                    centred[block.indices] = scaling.level[block.indices] * level
            yield centred
    for _ in count():
        yield scaling.start() + 0.5 * scaling.prior_sd * rng.standard_normal(len(first))


def _search_from(start: NDArray, search: Search, problem: Problem, found: list[Found]) -> None:
    point, value = search.approach(search.pull_in(start, found[0].optimum))
    if not np.isfinite(value):
        return
    known = _match(point, value, found, ROUGH * problem.tol)
    if known is None or not known.optimum.converged:
        best = max(f.optimum.value for f in found)
        if value < best - 1 and search.is_extreme(point):
            return  # neither an optimum nor the highest point
        if value < best - ROUGH * problem.tol:  # most lead nowhere, so look with rough rules first
            optimum = search.finish(point, 2, ROUGH)
            if not optimum.converged and optimum.value < best - ROUGH * problem.tol:
                return
            point = optimum.point
        optimum = search.finish(point)
        if optimum.quadrature_error > ROUGH * problem.tol:
            return  # its height cannot be trusted
        known = _match(optimum.point, optimum.value, found, max(10 * problem.tol, 1e-2))
        if known is None:
            found.append(Found(optimum))
            return
        if (optimum.converged, optimum.value) > (known.optimum.converged, known.optimum.value):
            known.optimum = optimum
    known.starts += 1


def _match(point: NDArray, value: float, found: list[Found], slack: float) -> Found | None:
    """The known optimum of the same height, unless that is a sharp one and lies elsewhere."""
    for known in found:
        offset = np.linalg.solve(known.optimum.stretch, point - known.optimum.point)
        information = known.optimum.information
        is_sharp = np.linalg.eigvalsh(information)[0] > 0.1
        if abs(value - known.optimum.value) < slack and not (
            is_sharp and offset @ information @ offset > 9
        ):
            return known
    return None
