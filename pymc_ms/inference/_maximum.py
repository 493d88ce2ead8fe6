"""`fit_ml` and `fit_map` as a whole: the likelihood that they maximise, and what follows."""

import numpy as np

from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._names import read_values
from pymc_ms.errors import ModelError
from pymc_ms.inference._borrowing import robust_mode, with_borrowing
from pymc_ms.inference._requirements import require_coefficients
from pymc_ms.inference._result import Result
from pymc_ms.inference.search._coordinates import Coordinates, prior_coordinates
from pymc_ms.inference.search._design_based import check_survey, rescaled
from pymc_ms.inference.search._importance import importance_corrected
from pymc_ms.inference.search._modes import find_optima
from pymc_ms.inference.search._optimise import SearchPlan, optimise
from pymc_ms.inference.search._random_effects import with_effects
from pymc_ms.likelihood._dask import DaskObjective
from pymc_ms.likelihood._marginal import check_one_factor
from pymc_ms.likelihood._objective import MarginalObjective, Objective
from pymc_ms.priors._priors import Priors
from pymc_ms.priors._spreads import for_marginal


def maximum(
    objective: Objective,
    priors: Priors | None,
    plan: SearchPlan,
    *,
    sandwich: bool = False,
    importance: bool | int = False,
) -> Result:
    """Of the likelihood, or with priors of the posterior. Random effects are integrated out."""
    study = objective.study
    require_coefficients(study.design)
    check_survey(study, priors)
    if priors is not None and priors.is_hierarchical:
        raise ModelError(
            "The joint mode under a hierarchical prior is no useful estimate. Use sample()."
        )
    if not study.design.groups:
        return _of_searched(objective, priors, plan, sandwich, importance)
    check_one_factor(study)
    if sandwich or (priors is not None and priors.quantities):
        raise ModelError(
            "With random effects, fit_ml() takes no sandwich=, and fit_map() no prior on a "
            "quantity. For the first, give the Panel cluster= in place of the random effects; for "
            "the second, use sample()."
        )
    local = MarginalObjective(study, priors is None)
    marginal: Objective = local
    if objective.client is not None:
        marginal = DaskObjective(study, objective.client, is_signed=priors is None)
    plan = _from_no_effects(objective, local.study, priors, plan)
    priors = priors and for_marginal(study, local.study, priors)
    return with_effects(local, _of_searched(marginal, priors, plan, False, importance), plan.seed)


def _coordinates(study: Study, priors: Priors | None) -> Coordinates:
    return Coordinates(study) if priors is None else prior_coordinates(study, priors)


def _of_searched(
    objective: Objective,
    priors: Priors | None,
    plan: SearchPlan,
    sandwich: bool,
    importance: bool | int,
) -> Result:
    study, coordinates = objective.study, _coordinates(objective.study, priors)
    if priors is None:
        return optimise(objective, coordinates, plan, sandwich)
    if priors.joint.robust is None:
        result = with_borrowing(study, priors, optimise(objective, coordinates, plan))
    else:
        result = robust_mode(
            study, priors, lambda own: optimise(objective, _coordinates(study, own), plan)
        )
    if not importance:
        return result
    options = importance, plan.seed, plan.progressbar
    result = importance_corrected(objective, coordinates, result, *options)
    return rescaled(objective, coordinates, result)


def _from_no_effects(
    objective: Objective, marginal: Study, priors: Priors | None, plan: SearchPlan
) -> SearchPlan:
    """The starts are tried with the effects at 0, which costs a tenth as much."""
    design = objective.study.design
    if plan.init is None:
        coordinates = _coordinates(objective.study, priors)
        rng = np.random.default_rng(plan.seed or 0)
        found = find_optima(objective, coordinates, None, None, rng, plan.progressbar)
        values = coordinates.coefficients(found[0].optimum.point)
    else:
        values = read_values(plan.init, design.names, "init=", 0, np.nan)
    given = zip(design.names[: design.n_leading], values, strict=False)
    # At an sd of 0 the likelihood is level, so no search would leave that.
    init = {n: v for n, v in given if not np.isnan(v) and (v or n not in design.term_sizes)}
    return plan._replace(init=init)
