"""Choosing each spline's smoothing by AIC = −2·log L + 2·edf (Machado and van den Hout, §4)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._progress import progress
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._local import COARSE, Search
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._objective import Objective

#: Log smoothings to try, about the usual one. At the first a spline is as good as a polynomial.
_GRID = np.arange(10.0, -9.0, -1.5)
#: The path is followed until AIC is this far above its least.
_HOPELESS = 6.0


class _Trial(NamedTuple):
    aic: float
    edf: float
    loglik: float
    log_smoothing: float
    point: NDArray


def effective_df(
    objective: Objective, coordinates: Coordinates, point: NDArray, rule: Packed
) -> float:
    """tr[M(M + J)⁻¹], for the information M and the penalty J. What has no penalty counts 1."""
    if not coordinates.penalty.any():
        return float(len(point))
    information = Search(objective, coordinates).score_information(point, rule) + 1e-8 * np.eye(
        len(point)
    )
    return len(point) - float(
        np.trace(np.linalg.solve(information + coordinates.penalty, coordinates.penalty))
    )


def choose_smoothing(
    objective: Objective, coordinates: Coordinates, point: NDArray, progressbar: object
) -> tuple[Coordinates, NDArray, pd.DataFrame]:
    """The best smoothings, one at a time; the point near their optimum; and the path of each."""
    usual, paths = dict(coordinates.smoothings), {}
    turns = [*usual] * min(len(usual), 2)
    with progress("Choosing the smoothing", len(turns), progressbar) as advance:
        for name in turns:
            paths[name] = _follow(objective, coordinates, name, usual[name] + _GRID, point, advance)
            best = min(paths[name], key=lambda trial: trial.aic)
            coordinates, point = coordinates.smoothed({name: best.log_smoothing}), best.point
            advance(1)
    rows = [(name, t.log_smoothing, t.edf, t.loglik, t.aic) for name in paths for t in paths[name]]
    path = pd.DataFrame(rows, columns=["coefficient", "log_smoothing", "edf", "loglik", "aic"])
    return coordinates, point, path.sort_values(["coefficient", "log_smoothing"], ignore_index=True)


def _follow(
    objective: Objective,
    coordinates: Coordinates,
    name: str,
    grid: NDArray,
    point: NDArray,
    tick: Callable[[int], None],
) -> list[_Trial]:
    def attempt(log_smoothing: float, start: NDArray) -> _Trial:
        smoothed = coordinates.smoothed({name: log_smoothing})
        found = Search(objective, smoothed, tick).approach(start)[0]
        coefficients = smoothed.coefficients(found)
        rule = objective.choose_rule(coefficients, looser=COARSE).quadrature
        loglik = float(objective.totals(coefficients[None], rule)[0])
        edf = effective_df(objective, smoothed, found, rule)
        return _Trial(2 * (edf - loglik), edf, loglik, log_smoothing, found)

    trials: list[_Trial] = []
    for log_smoothing in grid:
        trials.append(attempt(log_smoothing, trials[-1].point if trials else point))
        if trials[-1].aic > min(trial.aic for trial in trials) + _HOPELESS:
            break
    aics = [trial.aic for trial in trials]
    if 0 < (at := int(np.argmin(aics))) < len(trials) - 1:
        before, least, after = aics[at - 1 : at + 2]
        offset = (before - after) / (2 * (before - 2 * least + after)) * (grid[1] - grid[0])
        trials.append(attempt(grid[at] + offset, trials[at].point))
    return trials
