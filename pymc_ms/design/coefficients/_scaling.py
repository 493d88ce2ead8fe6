"""The centring and the unit of each coefficient, in which its default prior is stated.

A *centred* intercept is its parameter's value for the average subject, not at covariates of
zero. Nothing else changes, so the map has Jacobian determinant 1. With each coefficient divided
by its *unit*, a model then looks the same whatever the units and origins of its covariates.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._design import Design
from pymc_ms.design._exposure import Exposure
from pymc_ms.design._parameters import use_of
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import IMPUTE, OUTCOME, RATIO, SD, SPLINE, VISIT
from pymc_ms.design.coefficients._starting_values import StartingValues
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.kernels._packing import NONE
from pymc_ms.kernels._process import Hazard, TimeEffect


class Centring(NamedTuple):
    """Centred intercept = intercept + linear − ratio/exp(log_shape).

    Each of the three is affine in the coefficients, and held as their weights and then a constant.
    """

    #: One index, or for a spline all of its own.
    intercept: NDArray
    linear: NDArray
    ratio: NDArray
    log_shape: NDArray

    def shift(self, evaluate: Callable[[NDArray], Any], exp: Callable[[Any], Any]) -> Any:
        """What centring adds, given a way to evaluate an affine form."""
        if not self.ratio.any():
            return evaluate(self.linear)
        return evaluate(self.linear) - evaluate(self.ratio) * exp(-evaluate(self.log_shape))


class Scaling:
    """Each coefficient's unit, centring, default prior and starting value."""

    def __init__(self, design: Design, exposure: Exposure) -> None:
        self._design, self._exposure, size = design, exposure, design.n_searched
        self.starting_values = StartingValues(design, exposure)
        self.unit, self.prior_mean, self.prior_sd = np.ones(size), np.zeros(size), np.ones(size)
        #: How much of its block's level each coefficient carries: 1 for an intercept, 0 for an
        #: effect, and 1 for each cell mean in a formula with no intercept.
        self.level = np.zeros(size)
        self._free_blocks = [block for block in design.blocks[: len(design.parts)] if block.terms]
        for block in self._free_blocks:
            self._scale_block(block)
        for block in self._free_blocks:
            level = self.starting_values.level(block, rate=1 / exposure.span)
            self.prior_mean[block.indices] = self.level[block.indices] * level
        #: The free blocks, each after those that its centring reads.
        self.order: list[Block] = []
        self.centrings: dict[str, Centring] = {}
        self._order_blocks()
        #: Where `uncentre` is affine, its matrix and its constant, which are much quicker.
        self._affine: tuple[NDArray, NDArray] | None = None
        if not any(centring.ratio.any() for centring in self.centrings.values()):
            matrix = np.eye(size, size + 1)
            for index, linear, *_ in self.centrings.values():
                matrix[index] -= linear[:-1] @ matrix + linear[-1] * np.eye(size + 1)[-1]
            self._affine = matrix[:, :-1].copy(), matrix[:, -1].copy()

    def start(self) -> NDArray:
        """Centred values at which the hazards are near the crude rates, with no effects."""
        centred = np.zeros(len(self.unit))
        for block in self._free_blocks:
            centred[block.indices] = self.level[block.indices] * self.starting_values.start(block)
        return centred

    def centre(self, coefficients: NDArray) -> NDArray:
        """Centred values from coefficients."""
        centred = coefficients.copy()
        for centring in self.centrings.values():
            centred[centring.intercept] += _shift(centring, coefficients)
        return centred

    def uncentre(self, centred: NDArray) -> NDArray:
        """Coefficients from centred values."""
        if self._affine is not None:
            return self._affine[0].dot(centred) + self._affine[1]
        coefficients = centred.copy()
        for centring in self.centrings.values():
            coefficients[centring.intercept] -= _shift(centring, coefficients)
        return coefficients

    def pull_back(self, coefficients: NDArray, gradient: NDArray) -> NDArray:
        """Turn a gradient by the coefficients into one by the centred values."""
        if self._affine is not None:
            return gradient.dot(self._affine[0])
        gradient, point = gradient.copy(), np.append(coefficients, 1.0)
        for index, linear, ratio, log_shape in reversed(self.centrings.values()):
            if ratio.any():
                linear = linear - (ratio - ratio @ point * log_shape) * np.exp(-log_shape @ point)
            gradient -= gradient[index].sum() * linear[:-1]
        return gradient

    def slot_units(self) -> NDArray:
        """For each of the kernel's slots, a change that moves a log hazard by about 1."""
        units = np.ones(len(self._design.predictors))
        latest = abs(self._exposure.first_time) + self._exposure.span
        for block in self._design.blocks:
            if block.kind.is_per_time:
                units[block.slot] = 1 / (
                    self.starting_values.lead(block.edge) + self._exposure.span
                )
            elif block.role in ("custom", OUTCOME, IMPUTE):
                units[block.slot] = self.starting_values.unit(block)
        for hazard in self._design.hazards:
            for slot, power, is_calendar in hazard.time_slots:
                units[slot] = (latest if is_calendar else self._exposure.span) ** -power
        return units

    def spread_unit(self, block: Block) -> float:
        """Of a standard deviation, one that moves a log hazard by about 1; of a correlation, 1."""
        if block.role != SD:
            return 1.0
        size = self._design.term_sizes[self._design.names[block.indices[0]]]
        return float(self.slot_units()[block.slot] / size)

    def mean(self, slot: int, held: bool = True) -> NDArray:
        """A slot's value for the average subject, as an affine form."""
        (offset, matrix, indices) = (self._design.held if held else self._design.predictors)[slot]
        weights = self._design.weights_of(slot)
        form = np.zeros(len(self.unit) + 1)
        form[indices], form[-1] = weights @ matrix, weights @ offset
        return form

    def _columns(self, slot: int, block: Block) -> NDArray:
        """The block's columns in a slot. They are 0 in the growth of another parameter."""
        _, matrix, indices = self._design.held[slot]
        columns, absent = dict(zip(indices, matrix.T, strict=True)), np.zeros(len(matrix))
        return np.column_stack([columns.get(index, absent) for index in block.indices])

    def _scale_block(self, block: Block) -> None:
        if block.kind.is_hyperparameter:
            self.level[block.indices] = self.unit[block.indices] = unit = self.spread_unit(block)
            self.prior_sd[block.indices] = block.kind.intercept_spread * unit
            return
        if block.kind.is_vector:
            self.level[block.indices] = block.kind.follows_rates
            return
        in_use = self._design.covariates.in_use[use_of(block.role)]
        weights = (
            self._design.covariates.weights if block.edge != NONE else in_use / (in_use.sum() or 1)
        )
        if block.role in (OUTCOME, VISIT):
            weights = self._design.weights_of(block.slot)
        weights = weights if weights.any() else self._design.covariates.weights
        known = weights * self._design.covariates.known_to(block.name)
        weights = known / known.sum() if known.any() else weights
        columns, variance = self._columns(block.slot, block), np.zeros(len(block.terms))
        stepped = np.zeros_like(columns)
        for time in self._design.hazards[block.edge].time_slots if block.role == RATIO else ():
            by_time, (mean, sd) = self._columns(time.slot, block), self.moments(time)
            if not time.power:  # a term with steps is as large as its covariate
                stepped = np.where(by_time.any(axis=0), by_time, stepped)
                continue
            columns = columns + mean * by_time
            variance = variance + weights @ by_time**2 * sd**2
        columns = np.where(stepped.any(axis=0), stepped, columns)
        deviation = np.sqrt(variance + weights @ (columns - weights @ columns) ** 2)
        width = np.ptp(columns[weights > 0], axis=0)
        # A two-valued covariate's unit is the step between its values, however rare one is.
        ends = np.isclose(columns[weights > 0] - columns[weights > 0].min(axis=0), 0, atol=0)
        ends |= columns[weights > 0] == columns[weights > 0].max(axis=0)
        size = np.where(ends.all(axis=0) & (variance == 0), width, deviation)
        size = np.where(size > 0, size, np.abs(weights @ columns))
        level = np.array([term == INTERCEPT for term in block.terms], float)
        if block.role != RATIO and f"{block.name}[{INTERCEPT}]" not in self._design.constraints:
            solution = np.linalg.lstsq(columns[weights > 0], np.ones(np.sum(weights > 0)))[0]
            if np.allclose(columns[weights > 0] @ solution, 1):
                level = np.where(np.abs(solution) * size > 1e-8, solution, 0.0)
        spread = block.kind.intercept_spread
        if block.role in ("shape", "spread"):
            spread += min(
                0.5, math.log1p(self.starting_values.lead(block.edge) / self._exposure.span)
            )
        self.level[block.indices] = level
        self.unit[block.indices] = self.starting_values.unit(block) / np.where(size > 0, size, 1.0)
        spreads = np.where(level != 0, spread, block.kind.effect_spread)
        self.prior_sd[block.indices] = spreads * self.unit[block.indices]

    def moments(self, time: TimeEffect) -> tuple[float, float]:
        """The approximate mean and standard deviation of a power of time, while at risk.

        Those of a step are the fraction of that time in which it acts, and 0.
        """
        exposure, power = self._exposure, time.power
        if not power:
            step = next(s for h in self._design.hazards for s in h.steps if s.slot == time.slot)
            start = exposure.first_time * step.is_calendar
            return float(np.clip(1 - (step.threshold - start) / exposure.span, 0.05, 0.95)), 0.0
        if time.is_calendar:
            middle, spread = exposure.first_time + exposure.span / 2, exposure.time_spread
            return middle**power, power * max(abs(middle), spread) ** (power - 1) * spread
        mean = exposure.span**power / (power + 1)
        return mean, mean * power / math.sqrt(2 * power + 1)

    def _mean_ratio(self, hazard: Hazard) -> NDArray:
        """The log hazard ratio of the average subject, with every time a typical one."""
        assert hazard.hr_slot is not None
        by_time = (self.mean(time.slot) * self.moments(time)[0] for time in hazard.time_slots)
        return self.mean(hazard.hr_slot) + sum(by_time)

    def _centring(self, block: Block) -> Centring | None:
        hazard, nothing = self._design.hazards[block.edge], np.zeros(len(self.unit) + 1)
        if block.role == SPLINE:
            linear = nothing if hazard.hr_slot is None else self._mean_ratio(hazard)
            return Centring(block.indices, linear, nothing.copy(), nothing.copy())
        # The effect of the one event that has happened is the intercept of that event's others.
        happened = hazard.family.event.happened if hazard.family.event else ()
        term = next(iter(happened)) if block.role == RATIO and len(happened) == 1 else INTERCEPT
        if term not in block.terms or block.kind.is_hyperparameter:
            return None
        index, linear = block.indices[[block.terms.index(term)]], self.mean(block.slot)
        if block.role == RATIO:
            linear = self._mean_ratio(hazard) * np.isin(np.arange(len(linear)), block.indices)
        linear[index] = 0.0
        ratio, log_shape = nothing, nothing.copy()
        shape, slope = (
            self.starting_values.sibling(block, "shape"),
            self.starting_values.sibling(block, "slope"),
        )
        if block.role == "rate" and slope is not None:
            linear += self.mean(slope.slot) * (
                self.starting_values.lead(block.edge) + self._exposure.span / 2
            )
        # A hazard ratio is absorbed by a Weibull's scale, or by the rate of a family with no shape.
        if hazard.hr_slot is not None and block.role == ("rate" if shape is None else "scale"):
            mean_ratio = self._mean_ratio(hazard)
            if shape is None:
                linear += mean_ratio
            else:
                ratio, log_shape = mean_ratio, self.mean(shape.slot)
        return Centring(index, linear, ratio, log_shape)

    def _order_blocks(self) -> None:
        waiting = [(block, self._centring(block)) for block in self._free_blocks]
        known = np.append(np.zeros(len(self.unit), bool), True)

        def is_ready(block: Block, centring: Centring | None) -> bool:
            read = np.any(centring[1:], axis=0) if centring else known
            return set(np.flatnonzero(read & ~known)) <= set(block.indices)

        while waiting:
            # Ties can make blocks wait for each other; one then centres on what it can.
            block, centring = waiting.pop(
                next((i for i, w in enumerate(waiting) if is_ready(*w)), 0)
            )
            if centring is not None:
                centring.ratio[~known] = centring.log_shape[~known] = 0.0
            known[block.indices] = True
            self.order.append(block)
            if centring is not None:
                centring.linear[~known] = centring.linear[centring.intercept] = 0.0
                if centring.linear.any() or centring.ratio.any():
                    self.centrings[block.name] = centring


def _shift(centring: Centring, coefficients: NDArray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return centring.shift(lambda form: form[:-1] @ coefficients + form[-1], np.exp)
