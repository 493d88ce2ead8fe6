"""Values of a family's parameters that suit the data's time scale."""

import math
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from pymc_ms.design._design import Design
from pymc_ms.design._exposure import Exposure
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import BRANCH, IMPUTE, OUTCOME, VISIT
from pymc_ms.design.hidden._typical import typical_values
from pymc_ms.errors import ModelError
from pymc_ms.families._base import FamilyData
from pymc_ms.families._registry import hazard_rows
from pymc_ms.kernels._packing import NONE


class StartingValues:
    """Starting values and the centres of default priors, block by block."""

    def __init__(self, design: Design, exposure: Exposure) -> None:
        self._design, self._exposure, self._graph = design, exposure, design.process.graph
        self._custom: dict[tuple[int, float], tuple[NDArray, NDArray]] = {}
        self._typical = typical_values(design, exposure.span)

    def lead(self, edge: int) -> float:
        """What the edge's clock typically reads when follow-up begins."""
        if self._design.hazards[edge].family.clock == "forward":
            return max(self._exposure.first_time, 0.0)
        return self._exposure.delay * (self._graph.edges[edge][0] in self._graph.initial)

    def sibling(self, block: Block, role: str) -> Block | None:
        """Another parameter of the same transition."""
        return next(
            (b for b in self._design.blocks if (b.edge, b.role) == (block.edge, role)), None
        )

    def unit(self, block: Block) -> float:
        """A change in the parameter that moves a log hazard by about 1."""
        if block.role in (OUTCOME, IMPUTE):
            return self._typical[block.slot].unit
        if block.role == "custom":
            return self._of_custom(block, 1 / self._exposure.span)[1]
        return 1 / self._exposure.span if block.kind.is_per_time else 1.0

    def start(self, block: Block) -> float:
        """The block's level at the crude rates."""
        if block.role in (OUTCOME, VISIT, IMPUTE):
            return self._typical[block.slot].start
        if block.edge == NONE:
            return self.level(block, 1.0)
        rates, exits = self._exposure.rates, self._graph.exits[self._graph.edges[block.edge][0]]
        if self._design.emitter and self._design.emitter.signs.markers:  # most moves go uncounted
            rates = np.maximum(rates, 0.3 / self._exposure.span)
        if block.role == BRANCH:
            return math.log(rates[block.edge] / rates[exits[-1]])
        branches = self._design.branches(block.edge)
        return self.level(block, rates[list(exits)].sum() if branches else rates[block.edge])

    def level(self, block: Block, rate: float, steepness: float = 1.0) -> float:
        """The block's level at which the hazard averages about ``rate`` over the follow-up."""
        if block.role in (OUTCOME, VISIT, IMPUTE):
            return self._typical[block.slot].level
        if block.role == "custom":
            return self._of_custom(block, rate)[0]
        if not block.kind.follows_rates:
            return block.kind.centre
        span, lead = self._exposure.span, self.lead(block.edge)
        shape_block = self.sibling(block, "shape") or self.sibling(block, "spread")
        if shape_block is None:
            return -math.log(rate) if block.role == "scale" else math.log(rate)
        # On an age scale the neutral shape is not 1, but the one at which the cumulative hazard
        # grows e-fold over a follow-up.
        shape, sign = steepness * (lead + span) / span, 1 if shape_block.role == "shape" else -1
        if (fixed := self._fixed(shape_block.slot)) is not None:
            shape = math.exp(sign * fixed)
        if block.role == shape_block.role:
            return sign * math.log(shape)
        followed = 1 - (lead / (lead + span)) ** shape
        log_scale = math.log(lead + span) + math.log(followed / (rate * span)) / shape
        return log_scale if block.role == "scale" else math.log(shape) - log_scale

    def _fixed(self, slot: int) -> float | None:
        offset, _, indices = self._design.held[slot]
        return None if len(indices) else float(self._design.covariates.weights @ offset)

    def _of_custom(self, block: Block, rate: float) -> tuple[float, float]:
        if (block.edge, rate) not in self._custom:
            self._custom[block.edge, rate] = self._fit_custom(block.edge, rate)
        levels, units = self._custom[block.edge, rate]
        place = block.slot - self._design.hazards[block.edge].slot
        return float(levels[place]), float(units[place])

    def _fit_custom(self, edge: int, rate: float) -> tuple[NDArray, NDArray]:
        """Try each parameter as a pure number, a time and a rate, and bend the best to the rate."""
        hazard, span, lead = self._design.hazards[edge], self._exposure.span, self.lead(edge)
        family, times = hazard.family, lead + span * np.linspace(0.125, 1, 8)
        fixed = [self._fixed(hazard.slot + place) for place in range(family.n_slots)]
        positive = np.array([parameter.positive for parameter in family.parameters], bool)
        log_time = math.log(lead + span)
        guesses = [
            [value]
            if value is not None
            else [0, log_time, -log_time]
            if is_log
            else [0, log_time, times[-1], 1 / times[-1]]
            for value, is_log in zip(fixed, positive, strict=True)
        ]

        def misfit(values: NDArray) -> NDArray:
            return np.nan_to_num(hazard_rows(family, values, times)[1] - math.log(rate), nan=1e3)

        tried = product(*guesses) if len(guesses) < 7 else [[own[0] for own in guesses]]
        guess = np.array(
            min(tried, key=lambda values: np.abs(misfit(np.array(values))).sum()), float
        )
        if np.abs(misfit(guess)).max() > 500:
            raise ModelError(
                f"{self._graph.edge_names[edge]}: the custom hazard is not positive and finite at "
                f"times {times[0]:g} to {times[-1]:g}, for any starting values tried. Check the "
                "expression, and list the parameters that must be above 0 in positive=."
            )
        _check_custom(family, guess, times, self._graph.edge_names[edge])
        slopes = np.sqrt(np.mean(hazard_rows(family, guess, times)[3::2] ** 2, axis=1))
        units = np.where(positive | (slopes < 1e-200), 1.0, 1 / np.maximum(slopes, 1e-200))
        free = units * np.array([value is None for value in fixed])
        best = least_squares(lambda z: np.r_[misfit(guess + free * z), z / 2], np.zeros(len(guess)))
        return guess + free * best.x, units


def _check_custom(family: FamilyData, values: NDArray, times: NDArray, name: str) -> None:
    """Refuse a cumulative hazard that does not start at 0, or is not the hazard's integral."""
    instant = 1e-200 * times[0]
    at_once, log_hazard = hazard_rows(family, values, np.array([instant]))[:2, 0]
    if abs(at_once) > 1e-12 and log_hazard + math.log(instant) < math.log(1e-6 * abs(at_once)):
        raise ModelError(
            f"{name}: the custom cumulative hazard is {at_once:.2g} at time 0, and must be 0. "
            "Subtract its value there, or use a distribution on positive times."
        )
    before, now, after = (hazard_rows(family, values, times * (1 + s)) for s in (-1e-4, 0, 1e-4))
    slope, is_sound = (after[0] - before[0]) / (2e-4 * times), (now[0] > 1e-6) & (now[0] < 10)
    if not np.allclose(slope[is_sound], np.exp(now[1])[is_sound], rtol=0.01, atol=1e-6 / times[0]):
        raise ModelError(
            f"{name}: the custom hazard is not the slope of its cumulative hazard. That is a kink, "
            "or a log-cdf that does not go with its density. Give ms.Custom a smooth expression."
        )
