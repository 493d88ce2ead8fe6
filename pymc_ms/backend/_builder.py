"""Adding a multi-state model to a PyMC model: its coefficients, and a logp for each subject."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise

from pymc_ms.backend._blocks import variable_name
from pymc_ms.backend._compat import SUBJECT_DIM, evaluate, subject_labels
from pymc_ms.backend._distributions import add_panel
from pymc_ms.backend._op import SymbolicLikelihood, as_data
from pymc_ms.backend._symbolic import symbolic_emissions, symbolic_parameters, symbolic_total
from pymc_ms.backend._variables import Variables
from pymc_ms.design._study import Mixture
from pymc_ms.design.coefficients._parameterisation import Parameterisation
from pymc_ms.errors import ModelError
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._imputing import Completed
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.priors._priors import Priors
from pymc_ms.simulation._paths import LastStates


class Setup(NamedTuple):
    """What a pilot fit gives: the sampler's coordinates, a rule, and the searched coefficients."""

    parameterisation: Parameterisation
    rule: Packed
    estimates: NDArray
    #: For a stand-in of the likelihood: what it adds for a unit of each coefficient.
    slope: NDArray | None = None


class Observed:
    """The likelihood of one multi-state model, as its observed variable's `logp` and draws.

    It refers to no variable of the PyMC model, so it serves in every copy of that model too.
    """

    def __init__(self, name: str, objective: LocalObjective, rule: Packed) -> None:
        self._name, self.objective, study = name, objective, objective.study
        owners = objective.design.covariates.subject
        self.likelihood = SymbolicLikelihood(name, objective.likelihood, owners, rule)
        self.seen = LastStates(study).seen()
        self._weights = as_data(f"{name}_weights", study.weights)

    def logp(self, value: Any, parameters: Any) -> Any:
        """Each subject's log-likelihood, times its weight."""
        loglik = self.likelihood(symbolic_emissions(self._name, self.objective.design, parameters))
        if isinstance(self.objective, Completed):
            loglik = symbolic_total(self._name, self.objective, parameters, loglik)
        loglik = self._require_seen(value, loglik)
        if (self.objective.weights == 1).all():
            return loglik
        return pt.switch(self._weights > 0, loglik, 0.0) * self._weights

    def simulate(self, parameters: NDArray, rng: np.random.Generator) -> NDArray:
        """Each subject's last state. What it lacks is drawn given its other covariates."""
        own = self.objective
        if not isinstance(own, Completed):
            return LastStates(own.study).simulate(parameters, rng)
        shares = own.copies.total(own.log_density(parameters.reshape(parameters.shape[-2:]))[0])[1]
        chosen = Mixture(own.copies.owner, shares).pick(rng)
        return LastStates(own.copied).simulate(parameters, rng)[chosen]

    def _require_seen(self, value: Any, loglik: Any) -> Any:
        """Refuse other data: now if they are known, and else when the graph is run."""
        message = (
            f"{self._name!r} stands for the whole histories in its Panel, so it cannot be observed "
            "at other values, as by pm.observe. Build a new model from a Panel of the new data."
        )
        roots = list(graph_inputs([value]))
        if all(isinstance(root, Constant | SharedVariable) for root in roots):
            given = value.data if isinstance(value, Constant) else evaluate(value)
            if not np.array_equal(given, self.seen):
                raise ModelError(message)
        if all(isinstance(root, Constant) for root in roots):
            return loglik
        return CheckAndRaise(ModelError, message)(loglik, pt.eq(value, self.seen).all())


def add_observed(name: str, objective: LocalObjective, priors: Priors, setup: Setup) -> Any:
    """Add the coefficients and the observed variable to the current PyMC model; give the latter.

    Where an earlier one has taken a name, all of this one's variables begin with ``name::``.
    """
    study = objective.study
    model, blocks = pm.modelcontext(None), study.design.blocks
    taken = any(model.name_for(variable_name(block)) in model.named_vars for block in blocks)
    prefix = f"{name}::" if taken else ""
    variables = Variables(
        study, priors, setup.parameterisation, prefix=prefix, stand_ins=setup.estimates
    )
    parameters = symbolic_parameters(name, objective, variables.searched, variables.coefficients)
    if setup.slope is not None and setup.slope.any():
        pm.Potential(f"{name}_slope", (variables.coefficients * setup.slope).sum())
    dim = f"{name}_{SUBJECT_DIM}" if SUBJECT_DIM in model.coords else SUBJECT_DIM
    model.add_coord(dim, subject_labels(study.panel.subjects))
    return add_panel(name, Observed(name, objective, setup.rule), parameters, dim)
