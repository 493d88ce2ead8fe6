"""The true model of a study: cumulative hazards as docs/families.md defines them, and predictors.

Nothing here, or in `simulator`, imports the package.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import interpolate, special

# Each family's cumulative hazard. Its arguments are named as the package's are.
CUMULATIVE = {
    "Exponential": lambda t, rate: rate * t,
    "Weibull": lambda t, shape, scale: (t / scale) ** shape,
    "GenWeibull": lambda t, shape, scale, theta: (1 + (t / scale) ** shape) ** (1 / theta) - 1,
    "Gompertz": lambda t, rate, slope: rate * np.expm1(slope * t) / slope,
    "Gamma": lambda t, shape, rate: -np.log(special.gammaincc(shape, rate * t)),
    "LogNormal": lambda t, mu, sigma: -special.log_ndtr((mu - np.log(t)) / sigma),
    "LogLogistic": lambda t, shape, scale: np.log1p((t / scale) ** shape),
    "GammaProcess": lambda t, rate, threshold: -np.log(special.gammainc(rate * t, threshold)),
}
UNLOGGED = {"mu", "slope"}


@dataclass(frozen=True)
class Term:
    """A term of a formula, and the columns that it stands for.

    ``columns`` maps each coefficient's name to a function of the covariates. A term that learns a
    centre from the data has ``centre``, a function of the fitted rows; its column is uncentred.
    """

    text: str
    reads: set
    columns: dict
    learns: bool = False
    centre: Callable | None = None
    step: tuple | None = None  # ("t" or "duration", where)


@dataclass(eq=False)
class Predictor:
    """A linear predictor. ``effects`` has a (term, column, coefficient) for each coefficient."""

    intercept: float = 0.0
    effects: list = field(default_factory=list)
    fixed: bool = False  # given to the package as a number, not as a formula

    def __call__(self, at):
        return self.intercept + sum(b * term.columns[name](at) for term, name, b in self.effects)

    @property
    def terms(self):
        return list({term.text: term for term, _, _ in self.effects}.values())

    @property
    def reads(self):
        return {name for term in self.terms for name in term.reads}


@dataclass(eq=False)
class Transition:
    source: int
    target: int
    family: str
    clock: str
    parameters: dict  # a Predictor for each, on the log scale but for those in UNLOGGED
    ph: Predictor
    knots: tuple = ()  # a Piecewise's cuts; a PSpline's bounds
    heights: tuple = ()  # their log steps; their coefficients, less log rate
    logit: Predictor | None = None  # under branching

    @property
    def terms(self):
        return [term for part in [*self.parameters.values(), self.ph] for term in part.terms]

    @cached_property
    def baseline(self):
        if self.family == "Piecewise":
            return self._piecewise
        if self.family == "PSpline":
            return self._spline()
        return CUMULATIVE[self.family]

    def _piecewise(self, t, rate):
        ends = [0, *self.knots, np.inf]
        pieces = zip(ends, ends[1:], [0, *self.heights], strict=False)
        return rate * sum(np.exp(step) * (np.clip(t, a, b) - a) for a, b, step in pieces)

    def _spline(self):
        (low, high), k = self.knots, len(self.heights)
        knots = low + (high - low) / (k - 3) * np.arange(-3, k + 1)
        grid = np.linspace(low, high, 200)
        hazard = np.exp(interpolate.BSpline(knots, self.heights, 3)(grid))
        inside = interpolate.CubicSpline(grid, hazard).antiderivative()

        def cumulative(t, rate):
            outside = hazard[0] * np.minimum(t, low) + hazard[-1] * np.maximum(t - high, 0)
            return rate * (inside(np.clip(t, low, high)) + outside)

        return cumulative

    def frozen(self, at):
        """The cumulative hazard by the panel's time, if everything stayed as it is in ``at``."""
        values = {
            name: part(at) if name in UNLOGGED else np.exp(part(at))
            for name, part in self.parameters.items()
        }
        ratio, zero = np.exp(self.ph(at)), at["entry_time"] if self.clock == "reset" else 0

        def cumulative(t):
            with np.errstate(divide="ignore", over="ignore"):
                return ratio * np.minimum(self.baseline(t - zero, **values), 1e100)

        return cumulative


def softmax(logits, size):
    """Probabilities, with a row for each of ``size`` and a column for each logit."""
    return special.softmax([np.broadcast_to(logit, size) for logit in logits], axis=0).T
