"""Building the PyMC model: the blocks, and one observed variable with a logp per subject."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_ms.likelihood.semi_markov._layout import Packed
from pymc_ms.model._blocks import Frame, add_blocks
from pymc_ms.model._op import SemiMarkovOp
from pymc_ms.model._priors import GivenPrior
from pymc_ms.model._problem import Problem

OBSERVED = "panel"
SUBJECT_DIM = "subject"


def subject_labels(subjects: pd.Index) -> list[Any]:
    """The subjects as coordinates, which samplers take only as all integers or all text."""
    if subjects.dtype.kind in "iu":
        return subjects.tolist()
    text = [str(subject) for subject in subjects]
    return text if len(set(text)) == len(text) else [repr(subject) for subject in subjects]


def joined(problem: Problem, variables: list[Any]) -> Any:
    """The blocks as one vector, in the order of the coefficients."""
    blocks = zip(problem.scaling.order, variables, strict=True)
    return pt.concatenate([variable for _, variable in sorted(blocks, key=lambda b: b[0].slot)])


def _data(name: str, array: NDArray) -> Any:
    """An input that is no constant of the graph, so that compiled graphs can be cached."""
    return pytensor.shared(array, name=f"{OBSERVED}_{name}")


class PymcModel:
    """A `pm.Model`, with a handle on the rule that its likelihood uses."""

    def __init__(
        self, problem: Problem, priors: Mapping[int, GivenPrior], frame: Frame, rule: Packed
    ) -> None:
        self.rule = rule
        self._shared_rule = [_data(f"rule_{name}", array) for name, array in rule._asdict().items()]
        plan = {"owners": problem.design.covariates.subject, **problem.likelihood.packed._asdict()}
        inputs = [*(_data(*item) for item in plan.items()), *self._shared_rule]
        weights = _data("weights", problem.weights)

        def logp(value: Any, parameters: Any) -> Any:
            parameters = parameters[(0,) * (parameters.ndim - 2)]
            loglik = SemiMarkovOp()(parameters, *inputs)[0]
            if (problem.weights == 1).all():
                return loglik
            return pt.switch(weights > 0, loglik, 0.0) * weights

        with pm.Model(
            coords={SUBJECT_DIM: subject_labels(problem.panel.subjects)}, model=None
        ) as m:
            coefficients = joined(problem, add_blocks(problem.scaling, priors, frame))
            pm.CustomDist(
                OBSERVED,
                _parameters(problem, coefficients),
                logp=logp,
                signature="(p,s)->()",
                class_name="MultiState",
                observed=_last_states(problem),
                dims=SUBJECT_DIM,
            )
        self.model: pm.Model = m

    def set_rule(self, rule: Packed) -> None:
        """Integrate with another rule from now on."""
        self.rule = rule
        for shared, array in zip(self._shared_rule, rule, strict=True):
            shared.set_value(array)


def _parameters(problem: Problem, coefficients: Any) -> Any:
    """The design's predictors as one matrix product, over their distinct columns."""
    predictors, size = problem.design.predictors, len(problem.design.names)
    columns: dict[bytes, tuple[int, NDArray]] = {}
    entries = []
    for slot, (offset, matrix, indices) in enumerate(predictors):
        pairs = [*zip(matrix.T, indices, strict=True), *([(offset, size)] if offset.any() else [])]
        for column, index in pairs:
            row, _ = columns.setdefault(column.tobytes(), (len(columns), column))
            entries.append((row, slot, index))
    # The weights of the columns are themselves linear in the coefficients and a constant.
    counts = np.zeros((len(columns), len(predictors), size + 1))
    np.add.at(counts, tuple(np.transpose(entries)), 1.0)
    selection = counts.reshape(-1, size + 1)
    weights = _data("selection", selection[:, :-1].copy()) @ coefficients + selection[:, -1]
    design = _data("design", np.column_stack([column for _, column in columns.values()]))
    return design @ weights.reshape((len(columns), len(predictors)))


def _last_states(problem: Problem) -> NDArray:
    """What stands for a subject's history in ``observed_data``: its last state's number."""
    histories = problem.histories
    states = np.array([min(observation.states) for observation in histories.observations], float)
    return states[histories.codes[histories.bounds[1:] - 1]]
