"""Searching from several starts, and telling the optima apart."""

import copy
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms._parallel import cores, run_all
from pymc_ms._progress import progress
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import BRANCH
from pymc_ms.errors import ModelError
from pymc_ms.inference._switching import exchangeable
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._local import COARSE, Optimum, Search
from pymc_ms.likelihood._evaluator import UnreachableError
from pymc_ms.likelihood._objective import Objective, local_objective

_MOST_DEFAULT_STARTS, _MOST_EXCHANGES = 12, 3
#: With over twice this many subjects, the starts are tried on a sample of this size. An optimum
#: that is this far below the best there is not followed further.
_SAMPLE, _OUTCLASSED = 10_000, 20.0


@dataclass
class Found:
    """A distinct optimum, and how many searches ended there."""

    optimum: Optimum
    starts: int = 1


def find_optima(
    objective: Objective,
    coordinates: Coordinates,
    init: NDArray | None,
    starts: int | None,
    rng: np.random.Generator,
    progressbar: object,
    executor: Any = None,
) -> list[Found]:
    """The distinct optima reached, best first.

    The first search starts from ``init`` or from the crude rates. The next ones exchange the
    outcomes of two hidden states; or restart one transition at a time
    with a much steeper or much flatter hazard, since rival optima tend to
    differ in what one transition explains. The rest start at random.
    """
    if init is None and objective.study.size[0] > 2 * _SAMPLE:
        return _by_way_of_a_sample(objective, coordinates, starts, rng, progressbar, executor)
    scaling = objective.study.scaling
    shapes = [b for b in scaling.order if b.role == "shape" and scaling.level[b.indices].any()]
    if starts is None:
        starts = 1 if init is not None else min(2 + 2 * max(len(shapes), 1), _MOST_DEFAULT_STARTS)
    with progress("Searching", starts, progressbar) as advance:
        search = Search(objective, coordinates, advance)
        begin = scaling.uncentre(scaling.start()) if init is None else init
        point, value = search.approach(
            coordinates.point(begin, strict=init is not None), search.roughest
        )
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
        later = islice(_later_starts(objective.study, first, shapes, rng), starts - 1)
        points = [coordinates.point(scaling.uncentre(centred)) for centred in later]
        climb = partial(_approach, objective, coordinates, found[0].optimum)
        with _running(objective, climb, points, executor, advance) as ends:
            for point, value in ends:
                _add(point, value, search, objective, found)
                advance(1)
    return _ranked(found)


def _ranked(found: list[Found]) -> list[Found]:
    found = sorted(found, key=lambda f: -f.optimum.value)
    return found[:1] + [f for f in found[1:] if f.optimum.converged]


def _by_way_of_a_sample(
    objective: Objective,
    coordinates: Coordinates,
    starts: int | None,
    rng: np.random.Generator,
    progressbar: object,
    executor: Any,
) -> list[Found]:
    """Try the starts on some subjects, and follow each optimum that is met on all of them."""
    size = len(objective.study.weights)
    chosen = np.sort(np.random.default_rng(0).choice(size, min(size, _SAMPLE), replace=False))
    sample, steadied = local_objective(objective.study.part(chosen)), copy.copy(coordinates)
    # A sample may lack a rare level's events, and its effect would run off beyond recall.
    steadied.penalty = coordinates.penalty + 0.1 * np.eye(len(coordinates.penalty))
    first, *others = find_optima(sample, steadied, None, starts, rng, progressbar, executor)
    others = [f for f in others if f.optimum.value > first.optimum.value - _OUTCLASSED]
    with progress("Searching on all subjects", 1 + len(others), progressbar) as advance:
        search = Search(objective, coordinates, advance)
        found = [Found(search.finish(search.approach(first.optimum.point)[0]), first.starts)]
        for other in others:
            advance(1)
            _add(*search.approach(other.optimum.point), search, objective, found)
    return _ranked(found)


def _approach(
    objective: Objective,
    coordinates: Coordinates,
    first: Optimum,
    start: NDArray,
    tick: Callable[[int], object] = bool,
) -> tuple[NDArray, float]:
    search = Search(objective, coordinates, tick)
    try:
        point, value = search.approach(search.shrink_start(start, first), search.roughest)
        if search.roughest == COARSE or not np.isfinite(value):
            return point, value
        if first.converged and search.rises_to(first, point):
            return first.point, first.value
        return search.approach(point)
    except UnreachableError:  # a start past the kernel's limits is no candidate
        return start, -np.inf


@contextmanager
def _running(
    objective: Objective,
    climb: Callable[..., Any],
    points: list[NDArray],
    executor: Any,
    tick: Callable[[int], object],
) -> Iterator[Iterator[Any]]:
    """The climbs' ends, in order. Integrals release the GIL, so by default they share the cores."""
    if executor is not None:
        yield run_all(climb, points, executor)
    elif objective.is_parallel or objective.is_exact:
        yield map(partial(climb, tick=tick), points)
    else:
        is_over = threading.Event()

        def stop_if_over(_: int) -> None:
            if is_over.is_set():
                raise CancelledError

        with ThreadPoolExecutor(cores()) as pool:
            try:
                yield pool.map(partial(climb, tick=stop_if_over), points)
            finally:
                is_over.set()


def _later_starts(
    study: Study, first: NDArray, shapes: list[Block], rng: np.random.Generator
) -> Iterator[NDArray]:
    scaling, exposure = study.scaling, study.exposure
    by_slot = {block.slot: block for block in scaling.order}
    for _, slots in islice(exchangeable(study), _MOST_EXCHANGES):
        centred = scaling.start()
        for a, b in (pair for pair in slots if set(pair) <= set(by_slot)):
            for own, other in ((by_slot[a], by_slot[b]), (by_slot[b], by_slot[a])):
                centred[own.indices] = scaling.level[own.indices] * scaling.starting_values.start(
                    other
                )
        yield centred
    for shape in shapes:
        for steepness, rate in ((6.0, 1 / exposure.span), (0.3, exposure.rates[shape.edge])):
            centred = first.copy()
            for block in scaling.order:
                if block.edge == shape.edge and block.role != BRANCH:
                    level = scaling.starting_values.level(block, rate, steepness)
                    centred[block.indices] = scaling.level[block.indices] * level
            yield centred
    for _ in count():
        yield scaling.start() + 0.5 * scaling.prior_sd * rng.standard_normal(len(first))


def _add(
    point: NDArray, value: float, search: Search, objective: Objective, found: list[Found]
) -> None:
    """Count where a coarse climb ended towards a known optimum, or finish it as a new one."""
    if np.isfinite(value):
        with suppress(UnreachableError):
            _settle(point, value, search, objective, found)


def _settle(
    point: NDArray, value: float, search: Search, objective: Objective, found: list[Found]
) -> None:
    known = _match(point, value, found, COARSE * objective.study.tol)
    if known is None or not known.optimum.converged:
        best = max(f.optimum.value for f in found)
        if value < best - 1 and search.is_extreme(point):
            return  # neither an optimum nor the highest point
        if (
            value < best - COARSE * objective.study.tol
        ):  # most lead nowhere, so look with coarse rules first
            optimum = search.finish(point, 2, COARSE)
            if not optimum.converged and optimum.value < best - COARSE * objective.study.tol:
                return
            point = optimum.point
            known = _match(point, optimum.value, found, COARSE * objective.study.tol)
            if known is not None and known.optimum.converged:  # a long ridge is followed only once
                known.starts += 1
                return
        optimum = search.finish(point)
        if optimum.quadrature_error > COARSE * objective.study.tol:
            return  # its height cannot be trusted
        known = _match(optimum.point, optimum.value, found, max(10 * objective.study.tol, 1e-2))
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
