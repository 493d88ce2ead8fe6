"""`Objective`: the log-likelihood that a fit maximises, wherever its subjects are kept."""

from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms._parallel import cores
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._accuracy import Choice
from pymc_ms.likelihood._evaluator import Evaluator


class Objective(ABC):
    """What a search needs. `Evaluator` describes the methods, which here cover all subjects."""

    study: Study
    #: Whether one evaluation already spreads over the cores, so that searches take turns.
    is_parallel: bool
    _kept: tuple[NDArray, Choice] | None = None

    @property
    @abstractmethod
    def is_exact(self) -> bool: ...

    @property
    @abstractmethod
    def has_cycles(self) -> bool: ...

    @abstractmethod
    def totals(self, draws: NDArray, rule: Packed) -> NDArray: ...

    @abstractmethod
    def pointwise(self, coefficients: NDArray, rule: Packed) -> NDArray: ...

    @abstractmethod
    def value_and_gradient(self, coefficients: NDArray, rule: Packed) -> tuple[float, NDArray]: ...

    @abstractmethod
    def information(self, coefficients: NDArray, rule: Packed) -> NDArray: ...

    @abstractmethod
    def choose_rule(self, coefficients: NDArray, *, looser: float = 1.0) -> Choice: ...

    @abstractmethod
    def error_at(self, coefficients: NDArray, rule: Packed) -> float: ...

    @abstractmethod
    def is_near(self, coefficients: NDArray, anchor: NDArray) -> bool: ...

    def kept_rule(self, coefficients: NDArray) -> Packed:
        """A rule that meets ``tol`` here: the last one, if that was chosen nearby."""
        if self._kept is None or not self.is_near(coefficients, self._kept[0]):
            self._kept = coefficients.copy(), self.choose_rule(coefficients)
        choice = self._kept[1]
        if choice.error > self.study.tol:
            warn(
                f"The log-likelihood at these values has an estimated error of {choice.error:.2g}, "
                f"above tol={self.study.tol:g}, with the finest rule. "
                "A shape far outside 0.05 to 20, or "
                "a hazard far too high for the data, is the usual cause.",
                FitWarning,
            )
        return choice.quadrature


class LocalObjective(Evaluator, Objective):
    """All subjects in this process. MCMC and the checks need this form."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.study, self.is_parallel = study, bool(study.specification.options.threads)

    def totals(self, draws: NDArray, rule: Packed) -> NDArray:
        if self.is_parallel or len(draws) < cores():
            return super().totals(draws, rule)
        parts = np.array_split(draws, cores())
        with ThreadPoolExecutor(len(parts)) as pool:
            return np.concatenate([*pool.map(partial(super().totals, rule=rule), parts)])

    def of_subjects(self, subjects: NDArray, weights: NDArray) -> "LocalObjective":
        """For some of the subjects, in increasing order, with other weights."""
        part = self.study.part(subjects)
        part.panel.weights = weights
        return LocalObjective(part)
