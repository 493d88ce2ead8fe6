"""Adding a multi-state model to a PyMC model: its coefficients, and a logp for each subject."""

from typing import Any, NamedTuple

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_ms.likelihood._packing import Packed
from pymc_ms.model._blocks import Frame, variable_name
from pymc_ms.model._op import SymbolicLikelihood, as_data
from pymc_ms.model._priors import Priors
from pymc_ms.model._problem import Problem
from pymc_ms.model._schedule import LastStates
from pymc_ms.model._symbolic import symbolic_parameters
from pymc_ms.model._variables import Variables

OBSERVED = "panel"
SUBJECT_DIM = "subject"


class Setup(NamedTuple):
    """What a pilot fit gives: the sampler's coordinates, a rule, and the searched coefficients."""

    frame: Frame
    rule: Packed
    estimates: NDArray


def subject_labels(subjects: pd.Index) -> list[Any]:
    """The subjects as coordinates, which samplers take only as all integers or all text."""
    if subjects.dtype.kind in "iu":
        return subjects.tolist()
    text = [str(subject) for subject in subjects]
    return text if len(set(text)) == len(text) else [repr(subject) for subject in subjects]


class Observed:
    """One multi-state model in the current PyMC model.

    Where an earlier one has taken a name, all of this one's variables begin with ``name::``.
    """

    def __init__(self, name: str, problem: Problem, priors: Priors, setup: Setup) -> None:
        model, design, self.problem = pm.modelcontext(None), problem.design, problem
        taken = any(
            model.name_for(variable_name(block)) in model.named_vars for block in design.blocks
        )
        prefix = f"{name}::" if taken else ""
        variables = Variables(
            problem, priors, setup.frame, prefix=prefix, stand_ins=setup.estimates
        )
        self.parameters = symbolic_parameters(name, problem, variables)
        self.likelihood = SymbolicLikelihood(
            name, problem.likelihood, design.covariates.subject, setup.rule
        )
        weights = as_data(f"{name}_weights", problem.weights)
        likelihood, is_weighted = self.likelihood, (problem.weights != 1).any()

        def logp(value: Any, parameters: Any) -> Any:
            loglik = likelihood(parameters[(0,) * (parameters.ndim - 2)])
            return pt.switch(weights > 0, loglik, 0.0) * weights if is_weighted else loglik

        dim = f"{name}_{SUBJECT_DIM}" if SUBJECT_DIM in model.coords else SUBJECT_DIM
        model.add_coord(dim, subject_labels(problem.panel.subjects))
        last_states = LastStates(problem)
        self.variable = pm.CustomDist(
            name,
            self.parameters,
            logp=logp,
            random=last_states.simulate,
            signature="(p,s)->()",
            class_name="MultiState",
            observed=last_states.seen(),
            dims=dim,
        )
        self.variable.tag.multi_state = self
