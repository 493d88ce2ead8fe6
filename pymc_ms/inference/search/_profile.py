"""Profile-likelihood intervals.

At a coefficient's limit, the log-likelihood, maximised over the others, is z²/2 below its peak.
"""

import math

from numpy.typing import NDArray

from pymc_ms._messages import show, silenced, warn
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import SD, SMOOTHING
from pymc_ms.errors import DataWarning, FitWarning, ModelError
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._local import Search
from pymc_ms.likelihood._objective import MarginalObjective, local_objective

#: A limit further than this many units from the estimate is given as infinite.
_FURTHEST = 25.0


class Profile:
    """The highest likelihood with one coefficient held, followed outwards from the estimates."""

    def __init__(self, study: Study, estimates: NDArray, index: int) -> None:
        self._study, self._estimates, self._index = study, estimates, index
        self._block = next(block for block in study.design.blocks if index in block.indices)
        self._peak = self._maximise(estimates[index], estimates)[0]

    def limit(self, sign: int, z: float, sd: float) -> float:
        """Where twice the fall from the peak is z², on one side."""
        centre, scaling, is_sd = (
            self._estimates[self._index],
            self._study.scaling,
            self._block.role == SD,
        )
        unit = scaling.spread_unit(self._block) if is_sd else scaling.unit[self._index]
        furthest, end = (
            max(_FURTHEST * unit, 3 * z * sd if math.isfinite(sd) else 0),
            sign * math.inf,
        )
        if is_sd and sign < 0:
            furthest, end = centre, 0.0
        distance = min(z * sd, 2 * unit, furthest)
        inside, outside, start = (0.0, 0.0), None, self._estimates
        for _ in range(40):
            try:
                value, found = self._maximise(centre + sign * distance, start)
            except ModelError:  # past the kernel's limits
                break
            if value > self._peak + 0.05:
                name = self._study.design.names[self._index]
                warn(
                    f"The likelihood is higher with {show(name)} at "
                    f"{centre + sign * distance:.4g}. Refit with more starts.",
                    FitWarning,
                )
            root = math.sqrt(2 * min(max(self._peak - value, 0), 1e4))
            if abs(root - z) < 2e-3 or (outside and outside[0] - inside[0] < 1e-3 * distance):
                return centre + sign * distance
            if root < z:
                inside, start = (distance, root), found
            else:
                outside = (distance, root)
            if outside:
                fraction = (z - inside[1]) / (outside[1] - inside[1])
                distance = inside[0] + min(max(fraction, 0.02), 0.98) * (outside[0] - inside[0])
            elif distance >= furthest:
                break
            else:
                distance = min(distance * min(1.01 * z / max(root, 1e-9), 2.0), furthest)
        return end

    def _maximise(self, value: float, start: NDArray) -> tuple[float, NDArray]:
        whole, design = self._study, self._study.design
        held = {
            name: equal for name, equal in design.constraints.items() if not isinstance(equal, str)
        }
        held |= {
            design.names[i]: start[i]
            for b in design.blocks
            if b.role == SMOOTHING
            for i in b.indices
        }
        with silenced(DataWarning):  # the fit has given them
            specification = whole.specification.with_options(
                fix=held | {design.names[self._index]: value}
            )
            study = Study(specification, whole.panel, whole.settled)
        objective = MarginalObjective(study, True) if design.groups else local_objective(study)
        study = objective.study
        places = [design.position(name) for name in study.design.names]
        free, found = start[places], start.copy()
        if not len(free):
            return float(
                objective.totals(free[None], objective.choose_rule(free).quadrature)[0]
            ), start
        for block in (block for block in study.design.blocks if block.role == SD and block.terms):
            # At an sd of 0 the likelihood is level, so no search would leave that.
            free[block.indices] += (
                0.05 * study.scaling.spread_unit(block) * (free[block.indices] == 0)
            )
        coordinates = Coordinates(study)
        search = Search(objective, coordinates)
        point, height = search.approach(coordinates.point(free))
        found[places] = coordinates.coefficients(point)
        return (search.height(point) if math.isfinite(height) else height), found
