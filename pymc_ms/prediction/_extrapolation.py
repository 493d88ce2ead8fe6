"""The probabilities of invented histories along which covariates advance.

The kernels hold covariates constant from time to time. So each such gap is cut into n steps, as by
the trapezoid rule, whose error falls as 1/n². The results for n and 2n are extrapolated, and n is
doubled until that stops changing.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms.data._observations import Observation
from pymc_ms.design._design import Design
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning
from pymc_ms.kernels._packing import Packed
from pymc_ms.kernels._process import Process
from pymc_ms.likelihood._invented import History, InventedHistories, joined
from pymc_ms.prediction._estimand import Draw, Function
from pymc_ms.prediction.covariates._growth import Growth

_STEPS = (2, 4, 8, 16, 32, 64, 128)
#: The weights of the results for n and for 2n steps.
RICHARDSON = -1 / 3, 4 / 3


class Stepped(NamedTuple):
    """Histories that are cut into steps, their rule, and the designs of their rows, end to end."""

    histories: InventedHistories
    rule: Packed | None
    designs: list[Design]


def advancing_row(unit: int) -> int:
    """What stands in a `History` for a unit's covariates at that very time."""
    return -1 - unit


class AdvancingForecast:
    """Covariates advance in each gap that ends at an `advancing_row`.

    Any other row is a period of the study's own design. ``starts`` is when each unit of
    ``growth`` has its lag of 0.
    """

    def __init__(
        self,
        study: Study,
        invented: Sequence[History],
        growth: Growth,
        starts: NDArray,
        relative: bool = False,
        process: Process | None = None,
    ) -> None:
        self._study, self._invented, self._relative = study, invented, relative
        self._growth, self._starts, self._process = growth, starts, process
        ends = np.zeros((2, len(starts)))
        for history in invented:
            for time, row in zip(history.times, history.rows, strict=True):
                if (unit := advancing_row(row)) >= 0:
                    lag = time - starts[unit]
                    ends[:, unit] = min(ends[0, unit], lag), max(ends[1, unit], lag)
        kinks = growth.pieces(*ends).kinks
        self._kinks = [(start + own).tolist() for start, own in zip(starts, kinks, strict=True)]
        self._has_periods = any(row >= 0 for history in invented for row in history.rows)

    def prepare(
        self, finish: Callable[[NDArray], NDArray], points: Sequence[Draw], accuracy: float
    ) -> Function:
        """As `Estimand.prepare`. ``finish`` gives probabilities from the histories' logs."""
        coarse, fine = (
            partial(_evaluate, own, finish) for own in self.pair(finish, points, accuracy)
        )
        return partial(_extrapolated, coarse, fine)

    def pair(
        self, finish: Callable[[NDArray], NDArray], points: Sequence[Draw], accuracy: float
    ) -> list[Stepped]:
        """With n and with 2n steps, for an n that is accurate enough once they are extrapolated."""
        forecasts, values = [], []
        for steps in _STEPS:
            forecasts.append(self._with_steps(steps, points, accuracy))
            values.append(np.array([_evaluate(forecasts[-1], finish, point) for point in points]))
            if len(values) > 2:
                change = _extrapolate(*values[-2:]) - _extrapolate(*values[-3:-1])
                error = np.nan_to_num(np.abs(change)).mean(axis=0).max() / 10
                if error <= max(3 * accuracy, 1e-6):
                    break
        if error > max(10 * accuracy, 1e-5):
            warn(
                f"The prediction's probabilities have an estimated error of {error:.1g}, since the "
                "covariates advance very far. Ask for nearer times.",
                FitWarning,
            )
        return forecasts[-2:]

    def _with_steps(self, steps: int, points: Sequence[Draw], accuracy: float) -> Stepped:
        designs = [self._study.design] * self._has_periods
        first = sum(len(design.covariates.subject) for design in designs)
        # Every unit has a row, in order, so that a new group gets one effect in both designs.
        places = {(unit, start): unit for unit, start in enumerate(self._starts.tolist())}
        histories = []
        for history in self._invented:
            seen, times, rows = zip(*self._cut(history, steps), strict=True)
            numbers = [
                first + places.setdefault(row, len(places)) if isinstance(row, tuple) else row
                for row in rows
            ]
            histories.append(History(seen, times, numbers))
        units, moments = map(np.array, zip(*places, strict=True))
        designs.append(self._growth.design_at(units, moments - self._starts[units]))
        forecast = InventedHistories(self._study, joined(histories), self._relative, self._process)
        rule = forecast.rule([_stacked(designs, point) for point in points], accuracy)
        return Stepped(forecast, rule, designs)

    def _cut(
        self, history: History, steps: int
    ) -> Iterator[tuple[Observation, float, int | tuple[int, float]]]:
        """Each observation, its time, and its period or else a unit and a time."""
        begin = history.times[0]
        for seen, time, row in zip(*history, strict=True):
            unit, least = advancing_row(row), 1e-9 * (abs(time) + self._study.exposure.span)
            if unit >= 0 and time - begin > least:
                blank = Observation(self._study.graph.states, seen.unseen, barred=seen.barred)
                kinks = [kink for kink in self._kinks[unit] if begin + least < kink < time - least]
                for low, high in pairwise([begin, *kinks, time]):
                    width, inside = (high - low) / steps, 1e-7 * (high - low)
                    if low > begin:
                        yield blank, low, (unit, low + inside)
                    for step in range(1, steps + 1 if high - low > least else 0):
                        node = min(low + step * width, high - inside)
                        yield blank, low + (step - 0.5) * width, (unit, node)
            yield seen, time, (unit, time) if unit >= 0 else row
            begin = time


def _stacked(designs: list[Design], point: Draw) -> NDArray:
    return np.vstack([design.parameters_with_new_groups(*point) for design in designs])


def _evaluate(stepped: Stepped, finish: Callable[[NDArray], NDArray], point: Draw) -> NDArray:
    return finish(stepped.histories(_stacked(stepped.designs, point), stepped.rule))


def _extrapolate(coarse: NDArray, fine: NDArray) -> NDArray:
    return np.clip(RICHARDSON[0] * coarse + RICHARDSON[1] * fine, 0.0, 1.0)


def _extrapolated(coarse: Function, fine: Function, point: Draw) -> NDArray:
    return _extrapolate(coarse(point), fine(point))
