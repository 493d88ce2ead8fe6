"""`Sampler`: what one model keeps between its runs of NUTS, and one such run."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_ms._library_settings import ONE_AT_A_TIME
from pymc_ms.backend._builder import add_observed
from pymc_ms.backend._compat import OBSERVED
from pymc_ms.inference.mcmc._arguments import Arguments, Run
from pymc_ms.inference.mcmc._chains import sample_here, sample_on
from pymc_ms.inference.mcmc._direct import sample_directly
from pymc_ms.inference.mcmc._pilot import Pilot
from pymc_ms.inference.mcmc._space import Space, make_space, prior_model
from pymc_ms.inference.mcmc._surrogate import Moving
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.priors._priors import Priors


class Sampler:
    """Each of its parts is made when it is first needed."""

    def __init__(self, objective: LocalObjective, priors: Priors, pilot: Pilot) -> None:
        self.objective, self.priors, self.pilot = objective, priors, pilot

    @cached_property
    def exact(self) -> Moving:
        """The likelihood to within ``tol``, across the posterior."""
        return Moving(
            self.objective, self.pilot.rule(self.objective), np.zeros(self.pilot.draws.shape[1])
        )

    @cached_property
    def model(self) -> pm.Model:
        """A PyMC model that holds this multi-state model and nothing else."""
        return self._model_with(self.exact)

    @cached_property
    def priors_alone(self) -> pm.Model:
        """The same without its likelihood."""
        return prior_model(self.objective.study, self.priors, self.pilot)[0]

    @cached_property
    def space(self) -> Space:
        return make_space(self.objective.study, self.priors, self.pilot, self.objective.has_cycles)

    def refine(self, rule: Packed) -> None:
        """Put a finer rule in the place of the exact one."""
        self.exact = self.exact._replace(rule=rule)
        if "model" in vars(self):
            self.model[OBSERVED].owner.op.observed.likelihood.rule = rule

    def run(self, moving: Moving, arguments: Arguments, run: Run, executor: Any = None) -> Any:
        """ArviZ data of the chains."""
        if executor is not None:
            task = partial(_elsewhere, self.priors, self.pilot, moving)
            return sample_on(executor, task, arguments, run)
        if arguments.is_direct:
            arguments = arguments.whitened() if self.space.is_whitened else arguments
            if moving.slope.any() and self.space.is_whitened:
                # On a flaw of the stand-in, the steps would shrink until each draw took seconds.
                arguments = arguments._replace(nuts={"max_treedepth": 7} | arguments.nuts)
            return sample_directly(self.space, moving, arguments, run)
        is_own = moving is vars(self).get("exact")
        return sample_here(self.model if is_own else self._model_with(moving), arguments, run)

    def _model_with(self, moving: Moving) -> pm.Model:
        with ONE_AT_A_TIME, pm.Model(model=None) as model:
            setup = self.pilot.setup(moving.rule)._replace(slope=moving.slope)
            add_observed(OBSERVED, moving.objective, self.priors, setup)
        return model


def _elsewhere(priors: Priors, pilot: Pilot, moving: Moving, *rest: Any) -> Any:
    return Sampler(moving.objective, priors, pilot).run(moving, *rest)
