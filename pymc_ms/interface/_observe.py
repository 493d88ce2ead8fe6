"""Multi-state models inside a user's own PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_ms._messages import warn
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.inference._pilot import run_pilot
from pymc_ms.inference._sample import CHECK_DRAWS, check_rule
from pymc_ms.interface._panel import Panel
from pymc_ms.model._builder import Observed
from pymc_ms.model._compat import get_group, interpreted
from pymc_ms.model._options import Options
from pymc_ms.model._priors import read_priors
from pymc_ms.model._problem import Problem


def observe(
    name: str,
    transitions: Any,
    panel: Panel,
    *,
    priors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Add a multi-state model to the current `pm.Model`. The options are those of `Model`.

    A family's parameter may be a tensor on the natural scale: a scalar, or a value for each of
    ``panel.subjects``. Formulas get their coefficients and priors as in `Model`; if an earlier
    call has taken one of their names, they all begin with ``name::``.

    A short search of the posterior chooses how finely to integrate. It cannot see what your
    tensors will do, so call `check_integrals` after sampling.

    Returns
    -------
    TensorVariable
        The observed variable, with one logp per subject. Its values, and its predictive draws,
        number each subject's last state in the order of the transitions' states.
    """
    if pm.Model.get_context(error_if_none=False) is None:
        raise ModelError("Call ms.observe inside `with pm.Model():`, or use ms.Model.")
    if unknown := set(options) - set(Options._fields[:-2]):
        raise TypeError(f"observe() got an unexpected keyword argument {min(unknown)!r}")
    problem = Problem(transitions, panel, Options(**options))
    given = read_priors(priors, problem.design)
    return Observed(name, problem, given, run_pilot(problem, given, True).setup).variable


def check_integrals(idata: Any, model: pm.Model | None = None) -> dict[str, float]:
    """Measure the error of each `observe`'s total log-likelihood, on average over posterior draws.

    Where that is above ``tol`` it warns, and refines the integrals for the next sampling.
    """
    model, posterior, errors = pm.modelcontext(model), get_group(idata, "posterior"), {}
    flat = posterior.stack(sample=("chain", "draw"))
    chosen = np.linspace(0, flat.sizes["sample"] - 1, CHECK_DRAWS).astype(int)
    for variable in model.observed_RVs:
        if (observed := getattr(variable.tag, "multi_state", None)) is None:
            continue
        behind = set(ancestors([observed.parameters], blockers=model.free_RVs))
        inputs = {rv: rv.type() for rv in model.free_RVs if rv in behind}
        function = interpreted(list(inputs.values()), clone_replace(observed.parameters, inputs))
        points = [
            function(*(flat[rv.name].isel(sample=at).to_numpy() for rv in inputs)) for at in chosen
        ]
        errors[variable.name], refined = check_rule(observed, points, True)
        if errors[variable.name] > observed.problem.tol:
            remedy = "They are now finer: sample again." if refined else "Look for extreme shapes."
            warn(
                f"The integrals of {variable.name!r} have an error of {errors[variable.name]:.2g}, "
                f"above tol={observed.problem.tol:g}. {remedy}",
                FitWarning,
            )
    return errors
