"""The penalised spline family: log h(t) = Σ spline[j]·Bⱼ(t)."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_sh_legendre

from pymc_ms._numerics.elementary import add_to, exp
from pymc_ms._numerics.jit import compiled, inlined
from pymc_ms._numerics.lanes import (
    WIDTH,
    Lanes,
    largest,
    load,
    maximum,
    minimum,
    splat,
    store,
    where_less,
)
from pymc_ms.errors import ModelError
from pymc_ms.families._base import Clock, Family, HazardRequest, Parameter

MOST_BASES = 100
#: Over one interval, exact to 1e-9 while the hazard changes less than 20,000-fold.
_NODES, _WEIGHTS = roots_sh_legendre(10)


@inlined
def _basis(u: Lanes) -> tuple[Lanes, ...]:
    """The four cubic B-splines that cover an interval, at the fraction ``u`` of it."""
    v = 1.0 - u
    return (
        v * v * v * (1 / 6),
        2 / 3 - u * u * (1.0 - 0.5 * u),
        2 / 3 - v * v * (1.0 - 0.5 * v),
        u * u * u * (1 / 6),
    )


@inlined
def _combine(basis: tuple[Lanes, ...], alpha: NDArray) -> Lanes:
    return basis[0] * alpha[0] + basis[1] * alpha[1] + basis[2] * alpha[2] + basis[3] * alpha[3]


@inlined
def _add_mass(
    sums: tuple[Lanes, ...], u: Lanes, weight: Lanes, alpha: NDArray, log_ratio: float
) -> tuple[Lanes, ...]:
    b = _basis(u)
    mass = weight * exp(_combine(b, alpha) + log_ratio)
    return (
        sums[0] + mass * b[0],
        sums[1] + mass * b[1],
        sums[2] + mass * b[2],
        sums[3] + mass * b[3],
    )


@compiled
def _integrate(u: Lanes, width: float, alpha: NDArray, log_ratio: float) -> tuple[Lanes, ...]:
    """The integral of the hazard times each B-spline, from an interval's start to ``u``."""
    sums: tuple[Lanes, ...] = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    for node in range(len(_NODES)):
        sums = _add_mass(sums, u * _NODES[node], u * (width * _WEIGHTS[node]), alpha, log_ratio)
    return sums


@compiled
def _tabulate(request: HazardRequest) -> None:
    parameters, constants, log_ratio, tape, log_times, out, size, needs_cumulative = request
    low, high, last = constants[0], constants[1], int(constants[2]) - 4
    width = (high - low) / (last + 1)
    for i in range(size, 2 * (last + 5) * size, WIDTH):
        store(tape, out + i, log_ratio if i < 2 * size else 0.0)
    for i in range(0, size, WIDTH):  # the row of H holds the times until the end
        store(tape, out + i, exp(load(tape, log_times + i)))
    for interval in range(last + 1):
        alpha, rows = parameters[interval:], out + 2 * (interval + 1) * size
        whole: tuple[Lanes, ...] = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
        for i in range(0, size, WIDTH):
            time = load(tape, out + i)
            place = (time - low) / width - interval
            if interval and largest(place) < 0:
                continue
            u = minimum(maximum(place, 0.0), 1.0)
            inside = where_less(place, 0.0 if interval else -math.inf, 0.0, 1.0)
            inside = where_less(place, 1.0 if interval < last else math.inf, inside, 0.0)
            basis = _basis(u)
            add_to(tape, out + size + i, inside * _combine(basis, alpha))
            for k in range(4):
                add_to(tape, rows + (2 * k + 1) * size + i, inside * basis[k])
            if not needs_cumulative:
                continue
            is_partial = largest(-u) > -1.0
            if not is_partial and largest(whole[1]) == 0:
                whole = _integrate(u, width, alpha, log_ratio)
            sums = _integrate(u, width, alpha, log_ratio) if is_partial else whole
            if interval == 0:
                sums = _add_mass(sums, splat(0.0), minimum(time, low), alpha, log_ratio)
            if interval == last:
                sums = _add_mass(sums, splat(1.0), maximum(time - high, 0.0), alpha, log_ratio)
            for k in range(4):
                add_to(tape, rows + 2 * k * size + i, sums[k])
    for i in range(out, out + size, WIDTH):  # the B-splines sum to 1
        cumulative = splat(0.0)
        for k in range(last + 4):
            cumulative += load(tape, i + 2 * (k + 1) * size)
        store(tape, i, cumulative)


class PSpline(Family):
    """A smooth hazard of free shape: log h(t) = Σ spline[j]·Bⱼ(t), with a roughness penalty.

    The Bⱼ are cubic B-splines on equally spaced knots. The penalty is ½·smoothing·Σ(Δ spline)²,
    on differences of the given order; under NUTS it is a random-walk prior. Beyond the outer
    knots the hazard stays at its value there.

    Parameters
    ----------
    k
        The number of B-splines, 4 or more.
    order
        1 shrinks towards a constant hazard, 2 towards a Gompertz one.
    smoothing
        The penalty's weight. With None, `Model.sample` learns ``log_smoothing``, and
        `Model.fit_ml` and `Model.fit_map` choose it by AIC.
    bounds
        The outer knots. By default they span the follow-up, on the family's clock.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.PSpline(8, ph="age")
    PSpline(k=8, order=2, ph='age')
    """

    _smooth = True
    _tabulate = _tabulate
    _k: int
    _order: int
    _smoothing: float | None
    _bounds: tuple[float, float] | None

    def __init__(
        self,
        k: int = 10,
        order: int = 2,
        *,
        smoothing: float | None = None,
        bounds: tuple[float, float] | None = None,
        ph: str | None = None,
        clock: Clock = "reset",
    ) -> None:
        if not (isinstance(k, Integral) and 4 <= k <= MOST_BASES):
            raise ModelError(f"PSpline: k= is a whole number from 4 to {MOST_BASES}, not {k!r}.")
        if order not in (1, 2, 3):
            raise ModelError(f"PSpline: order= is 1, 2 or 3, not {order!r}.")
        if smoothing is not None and not (isinstance(smoothing, Real) and 0 < smoothing < math.inf):
            raise ModelError(
                f"PSpline: smoothing= is a positive number or None, not {smoothing!r}."
            )
        if bounds is not None and not (
            np.shape(bounds) == (2,) and 0 <= bounds[0] < bounds[1] < math.inf
        ):
            raise ModelError(
                f"PSpline: bounds= is (low, high) with 0 ≤ low < high, not {bounds!r}."
            )
        self._k, self._order = int(k), int(order)
        self._smoothing = None if smoothing is None else float(smoothing)
        self._bounds = None if bounds is None else (float(bounds[0]), float(bounds[1]))
        self._parameters = (Parameter("spline", "spline", False, tuple(map(str, range(k)))),)
        super().__init__({}, ph, clock)

    def _settings(self) -> dict[str, Any]:
        given = {"smoothing": self._smoothing, "bounds": self._bounds}
        return {"k": self._k, "order": self._order} | {k: v for k, v in given.items() if v}

    def _constants(self, low: float, high: float) -> tuple[float, ...]:
        return (*(self._bounds or (low, high)), self._k)

    def _kinks(self, constants: tuple[float, ...], every: bool = False) -> tuple[float, ...]:
        return tuple(np.linspace(constants[0], constants[1], self._k - 2 if every else 2).tolist())
