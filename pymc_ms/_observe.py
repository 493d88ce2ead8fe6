"""Multi-state models inside a user's own PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ms._borrow import Prior, with_fits_borrowed
from pymc_ms._library_settings import require_float64
from pymc_ms._messages import listing, warn
from pymc_ms._types import Draws
from pymc_ms.backend._builder import add_observed
from pymc_ms.backend._compat import get_group, interpreted
from pymc_ms.backend._distributions import MultiStateRV, parameters_of
from pymc_ms.data._panel import Panel, data_of
from pymc_ms.design._options import Options
from pymc_ms.design._specification import Specification, Transitions
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.inference.mcmc._pilot import run_pilot
from pymc_ms.inference.mcmc._rules import CHECK_DRAWS, check_rule
from pymc_ms.likelihood._objective import local_objective
from pymc_ms.prediction._stated import with_quantities
from pymc_ms.priors._priors import read_priors


def observe(
    name: str,
    transitions: Transitions,
    panel: Panel,
    *,
    priors: Mapping[str, Prior] | None = None,
    **options: Any,
) -> TensorVariable:
    """Add a multi-state model to the current `pm.Model`.

    A family's parameter may be a tensor on the natural scale: a scalar, or a value for each of
    ``panel.subjects``. Formulas get their coefficients and priors as in `Model`; if an earlier
    call has taken one of their names, they all begin with ``name::``.

    A short search of the posterior chooses how finely to integrate. It cannot see what your
    tensors will do, so call `check_integrals` after sampling.

    Parameters
    ----------
    name
        Of the observed variable.
    transitions, panel, priors
        As in `Model`.
    **options
        The other options of `Model`, except ``client``.

    Returns
    -------
    TensorVariable
        The observed variable, with one logp per subject. Its values, and its predictive draws,
        number each subject's last state in the order of the transitions' states.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_ms as ms
    >>> panel = ms.simulate({("a", "b"): ms.Exponential(0.3)}, [0, 1, 2], subjects=50, seed=1)
    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 2, 4)
    ...     observed = ms.observe("panel", {("a", "b"): ms.Exponential(rate)}, panel)
    >>> model.free_RVs
    [rate]
    """
    if pm.Model.get_context(error_if_none=False) is None:
        raise ModelError("Call ms.observe inside `with pm.Model():`, or use ms.Model.")
    if unknown := set(options) - set(Options._fields):
        raise TypeError(f"observe() got an unexpected keyword argument {min(unknown)!r}")
    require_float64()
    specification = Specification.read(transitions, Options(**options))
    objective = local_objective(Study(specification, data_of(panel)))
    stated = read_priors(with_fits_borrowed(priors), objective.study)
    given = with_quantities(objective.study, stated)
    if objective.study.panel.survey is not None:
        warn(
            "In a PyMC model of your own the survey's weights give a pseudo-likelihood, whose "
            "posterior has the wrong spread. Model.sample() rescales it to the design.",
            FitWarning,
        )
    objective, pilot = run_pilot(objective, given, True)
    return add_observed(name, objective, given, pilot.setup(pilot.rule(objective)))


def check_integrals(idata: Draws, model: pm.Model | None = None) -> dict[str, float]:
    """Measure the error of each `observe`'s total log-likelihood, on average over posterior draws.

    Where that is above ``tol`` it warns, and refines the integrals for the next sampling.

    Parameters
    ----------
    idata
        What `pm.sample` returned.
    model
        The model that was sampled, by default the current one. It may come from `pm.do`,
        `pm.observe`, ``copy()`` or ``freeze_dims_and_data``. Such copies share their integrals.

    Returns
    -------
    dict
        The error, by the name of each observed variable.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_ms as ms
    >>> panel = ms.simulate({("a", "b"): ms.Exponential(0.3)}, [0, 1, 2], subjects=50, seed=1)
    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 2, 4)
    ...     observed = ms.observe("panel", {("a", "b"): ms.Exponential(rate)}, panel)
    ...     idata = pm.sample(500, nuts_sampler="nutpie", random_seed=1, progressbar=False)
    >>> ms.check_integrals(idata, model)
    {'panel': 0.0}
    """
    model, posterior, errors = pm.modelcontext(model), get_group(idata, "posterior"), {}
    variables = [v for v in model.observed_RVs if isinstance(v.owner.op, MultiStateRV)]
    if not variables:
        warn("This PyMC model holds no multi-state model, so nothing was checked.", FitWarning)
    for variable in variables:
        observed, points = variable.owner.op.observed, _parameters_at(posterior, model, variable)
        rule = observed.likelihood.rule
        errors[variable.name], finer = check_rule(observed.objective, rule, points, True)
        if refined := finer is not rule:
            observed.likelihood.rule = finer
        if errors[variable.name] > observed.objective.tol:
            remedy = "They are now finer: sample again." if refined else "Look for extreme shapes."
            warn(
                f"The integrals of {variable.name!r} have an error of {errors[variable.name]:.2g}, "
                f"above tol={observed.objective.tol:g}. {remedy}",
                FitWarning,
            )
    return errors


def _parameters_at(posterior: Any, model: pm.Model, variable: Any) -> list[Any]:
    """The kernel's parameters at some of the draws. Observed variables have their given values."""
    parameters = parameters_of(variable)
    behind = set(ancestors([parameters], blockers=model.basic_RVs))
    inputs = {rv: rv.type() for rv in model.free_RVs if rv in behind}
    if absent := [rv.name for rv in inputs if rv.name not in posterior]:
        raise ModelError(
            f"The posterior has no draws of {listing(absent)}. Pass the model that was sampled, "
            "and keep all of its variables."
        )
    given = {
        rv: rv.type.filter_variable(model.rvs_to_values[rv].astype(rv.dtype))
        for rv in model.observed_RVs
        if rv in behind
    }
    function = interpreted(list(inputs.values()), clone_replace(parameters, inputs | given))
    draws = [posterior[rv.name].transpose("chain", "draw", ...).astype(rv.dtype) for rv in inputs]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    chosen = np.linspace(0, np.prod(shape) - 1, CHECK_DRAWS).astype(int)
    return [
        function(*(values[at].to_numpy() for values in draws))
        for at in zip(*np.unravel_index(chosen, shape), strict=True)
    ]
