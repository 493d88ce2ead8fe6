"""`Objective`: the log-likelihood that a fit maximises, wherever its subjects are kept."""

from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms._parallel import cores
from pymc_ms.design._study import Study
from pymc_ms.design.latent._nodes import Copies
from pymc_ms.errors import FitWarning
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._accuracy import Choice
from pymc_ms.likelihood._evaluator import Evaluator
from pymc_ms.likelihood._imputing import Completed, Imputing
from pymc_ms.likelihood._marginal import Marginal


class Objective(ABC):
    """What a search needs. `Evaluator` describes the methods, which here cover all subjects."""

    study: Study
    #: Whether one evaluation already spreads over the cores, so that searches take turns.
    is_parallel: bool
    #: The cluster that it runs on, if any.
    client: Any = None
    _kept: tuple[NDArray, Choice] | None = None

    @property
    @abstractmethod
    def is_exact(self) -> bool: ...

    @property
    @abstractmethod
    def has_cycles(self) -> bool: ...

    @abstractmethod
    def totals(self, draws: NDArray, rule: Packed) -> NDArray: ...

    def pointwise(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """Subjects who share a random effect that is integrated out have no terms of their own."""
        raise NotImplementedError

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

    def held(self, points: NDArray) -> "LocalObjective":
        """One whose rules are the kernel's alone, for chains that move among these coefficients."""
        return self

    def error_of_nodes(self, points: NDArray) -> float:
        """What `held` adds to the error of a rule, on average over some coefficients."""
        return 0.0

    def of_subjects(self, subjects: NDArray, weights: NDArray) -> "LocalObjective":
        """For some of the subjects, in increasing order, with other weights."""
        part = self.study.part(subjects)
        part.panel.weights = weights
        return local_objective(part)


class ImputingObjective(Imputing, LocalObjective):
    """For a model with ``impute=``."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.study, self.is_parallel = study, bool(study.specification.options.threads)

    def held(self, points: NDArray) -> LocalObjective:
        return CompletedObjective(self, self.complete(points, 0.3)[0].copies)


class CompletedObjective(Completed, LocalObjective):
    """The same with one set of copies. Its `study` has the real subjects."""

    def __init__(self, whole: ImputingObjective, copies: Copies) -> None:
        super().__init__(whole.study, copies)
        self.study, self.is_parallel = whole.study, whole.is_parallel

    def error_of_nodes(self, points: NDArray) -> float:
        return Imputing(self.study).error_of(self, points)


class MarginalObjective(Marginal, Objective):
    """With the random effects integrated out. Its `study` has the coefficients of the search."""

    def __init__(self, study: Study, is_signed: bool) -> None:
        super().__init__(study, is_signed)
        self.study, self.is_parallel = study.marginal(), bool(study.specification.options.threads)


def local_objective(study: Study) -> LocalObjective:
    """The kind that a study needs."""
    return ImputingObjective(study) if study.design.imputer else LocalObjective(study)
