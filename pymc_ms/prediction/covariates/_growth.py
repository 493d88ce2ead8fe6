"""Covariates that advance with time, as x + slope·lag since a unit's start, or that change.

A formula may do anything with such a covariate. So the design is evaluated along each unit's line,
and held as a cubic on each of some pieces, which are halved until that is accurate.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import show, warn
from pymc_ms.design._covariates import GAP, Covariates
from pymc_ms.design._design import Design
from pymc_ms.design.coefficients._kinds import START
from pymc_ms.errors import DataError, FitWarning, ModelError
from pymc_ms.kernels.renewal._work import CUBIC_NODES

#: Of a column of the design, relative to its range in the fitted data.
_TOLERANCE = 1e-7
#: After this many halvings a piece holds a jump. One that is narrower than its neighbours after
#: fewer of them holds a kink.
_MOST_HALVINGS, _AT_A_KINK = 34, 6
#: More kinks than this, as a rank has, are each slight. They are left to the adaptive rules.
_MOST_KINKS = 100


class Change(NamedTuple):
    """From a time on the panel's scale, a column has a value."""

    time: float
    column: Hashable
    value: Any


class Pieces(NamedTuple):
    """Sorted by unit and lag. The design has a row for each of `CUBIC_NODES` in each."""

    design: Design
    unit: NDArray
    lags: NDArray
    #: By unit, the lags at which the design jumps or has a kink.
    kinks: list[NDArray]


def profile_design(design: Design, frame: pd.DataFrame, times: NDArray | None = None) -> Design:
    """The fitted design, with a row for each of the frame's.

    With ``times``, covariates grow from then on as they do in a likelihood with ``advance=True``.
    """
    covariates = Covariates.of_profiles(frame, (GAP, START))
    covariates.times = times
    return design.on(covariates)


def grows_in_a_mixture(design: Design) -> bool:
    """Whether the likelihood lets the hazard of a stay grow after its destination was chosen.

    The competing risks of such a state depend on the covariate's whole path, and not only on its
    present value, so predictions have to use the likelihood's own growth.
    """
    return any(design.branches(part.edge) for part in design.parts if part.growth is not None)


def _columns(design: Design) -> NDArray:
    columns = [column for p in design.predictors for column in (p.offset, p.matrix)]
    return np.column_stack(columns + design.group_values)


class Growth:
    """Some units' covariates, of which those in ``slopes`` advance. ``span`` is a typical lag.

    ``changes`` has the units' starts, and the changes in order of time.
    """

    def __init__(
        self,
        design: Design,
        frame: pd.DataFrame,
        slopes: Mapping[Hashable, float],
        span: float,
        changes: tuple[NDArray | float, Sequence[Change]] = (0.0, ()),
    ) -> None:
        starts, self._changes = changes[0] + np.zeros(len(frame)), changes[1]
        #: By unit and change.
        self._change_lags = np.array([change.time for change in self._changes]) - starts[:, None]
        self._design, self._frame, self._slopes, self._span = design, frame, slopes, span
        self._limits: dict[Hashable, tuple[float, float]] = {}

    def design_at(self, units: NDArray, lags: NDArray) -> Design:
        """With a row for each unit and lag."""
        rows = self._frame.iloc[units].copy()
        for name, slope in self._slopes.items():
            rows[name] = rows[name].to_numpy(float) + slope * lags
        for (_, name, value), own in zip(self._changes, self._change_lags[units].T, strict=True):
            if name in self._slopes:
                value = value + self._slopes[name] * (lags - own)
            if name in rows:
                rows[name] = np.where(lags >= own, value, rows[name].to_numpy())
        try:
            return self._within_limits(rows)
        except (DataError, ModelError):
            if not self._find_limits(rows):
                raise
        return self._within_limits(rows)

    def pieces(self, lows: NDArray, highs: NDArray) -> Pieces:
        """Cover each unit's lags from its low, or 0, to its high."""
        steps = self._span * 4.0 ** np.arange(160)
        low, high = np.minimum(lows, 0.0), np.maximum(highs, 1e-6 * self._span)
        edges = np.r_[-steps[::-1], 0.0, steps]
        edges = np.hstack([np.tile(edges, (len(low), 1)), self._change_lags])
        edges = np.sort(np.clip(edges, low[:, None], high[:, None]), axis=1)
        unit, place = np.nonzero(np.diff(edges, axis=1) > 0)
        left, right = edges[unit, place], edges[unit, place + 1]
        scale, done = np.ptp(_columns(self._design), axis=0), []
        for depth in range(_MOST_HALVINGS + 1):
            is_fine = self._is_cubic(unit, left, right, scale, 25 if depth < 4 else 5)
            is_fine |= depth == _MOST_HALVINGS
            done.append(np.column_stack([unit, left, right, depth + 0 * left])[is_fine])
            if is_fine.all():
                break
            unit, left, right = unit[~is_fine], left[~is_fine], right[~is_fine]
            middle = (left + right) / 2
            unit, left, right = np.r_[unit, unit], np.r_[left, middle], np.r_[middle, right]
        table = np.concatenate(done)
        table = table[np.lexsort((table[:, 1], table[:, 0]))]
        unit, lags, depths = table[:, 0].astype(int), table[:, 1:3], np.pad(table[:, 3], 1)
        is_kink = (depths[1:-1] >= _AT_A_KINK) & (depths[1:-1] > depths[:-2])
        is_kink &= depths[1:-1] >= depths[2:]
        kinks = np.split(lags[is_kink, 1], np.searchsorted(unit[is_kink], range(1, len(low))))
        kinks = [own[: len(own) * (len(own) <= _MOST_KINKS)] for own in kinks]
        kinks = [np.union1d(*pair) for pair in zip(kinks, self._change_lags, strict=True)]
        nodes = lags[:, :1] + np.diff(lags) * CUBIC_NODES
        return Pieces(self.design_at(unit.repeat(4), nodes.ravel()), unit, lags, kinks)

    def _is_cubic(
        self, unit: NDArray, left: NDArray, right: NDArray, scale: NDArray, checks: int
    ) -> NDArray:
        places = np.r_[CUBIC_NODES, np.linspace(1e-11, 1 - 1e-11, checks)]
        lags = left[:, None] + (right - left)[:, None] * places
        values = _columns(self.design_at(unit.repeat(len(places)), lags.ravel()))
        values = values.reshape(len(unit), len(places), -1)
        basis = np.vander(places[4:], 4) @ np.linalg.inv(np.vander(CUBIC_NODES))
        errors = np.abs(basis @ values[:, :4] - values[:, 4:]).max(axis=1)
        return (errors <= _TOLERANCE * scale + 1e-10 * np.abs(values).max(axis=1)).all(axis=1)

    def _within_limits(self, rows: pd.DataFrame) -> Design:
        rows = rows.copy(deep=False)
        for name, limits in self._limits.items():
            rows[name] = rows[name].clip(*limits)
        return profile_design(self._design, rows)

    def _find_limits(self, rows: pd.DataFrame) -> bool:
        """Find where a formula stops having a value, as a spline does at its outer knots."""
        inside = self._frame.iloc[[0]].copy()
        fitted = self._design.covariates.rows
        for name in self._slopes:
            own = next(c for c in fitted if str(c).casefold() == str(name).casefold())
            inside[name] = float(fitted[own].median())

        def has_value(name: Hashable, value: float) -> bool:
            row = inside.copy()
            row[name] = value
            try:
                profile_design(self._design, row)
            except (DataError, ModelError):
                return False
            return True

        is_found = False
        for name in self._slopes:
            limits, middle = list(self._limits.get(name, (-np.inf, np.inf))), inside[name].iloc[0]
            for side, outer in enumerate((rows[name].min(), rows[name].max())):
                if np.isfinite(limits[side]) or has_value(name, outer):
                    continue
                if not has_value(name, inner := middle):
                    return False
                while abs(outer - inner) > 1e-9 * (abs(inner) + abs(middle)):
                    value = (inner + outer) / 2
                    inner, outer = (value, outer) if has_value(name, value) else (inner, value)
                limits[side], is_found = inner, True
                warn(
                    f"{show(name)} advances with time, but a formula has no value "
                    f"{'above' if side else 'below'} {inner:.6g}, so it is held there. Predict "
                    "within that range, or use a term that extends beyond it, such as a line.",
                    FitWarning,
                )
            self._limits[name] = limits[0], limits[1]
        return is_found
