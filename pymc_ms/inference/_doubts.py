"""What a fit warns about, in words."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing
from pymc_ms.likelihood._packing import NONE
from pymc_ms.model._design import SPLINE
from pymc_ms.model._problem import Problem

#: A coefficient is weakly identified when its standard deviation is above this many units. Its
#: 95% interval then spans a factor of more than 100,000 in a rate, scale or ratio.
_WEAK = 3.0
MOST_R_HAT = 1.01
LEAST_ESS_A_CHAIN = 100


def about_quadrature(problem: Problem, error: float) -> list[str]:
    """The integrals missed ``tol``."""
    if error <= problem.tol:
        return []
    return [
        f"The log-likelihood has an estimated error of {error:.2g} where the fit ended, above "
        f"tol={problem.tol:g}. Look for a shape far outside 0.05 to 20, and give it a tighter "
        "prior or a fixed value."
    ]


def about_identification(problem: Problem, sd: NDArray, has_priors: bool) -> list[str]:
    """Some coefficients are barely informed. ``sd`` is in each coefficient's unit."""
    doubts, design, graph = [], problem.design, problem.graph
    for edge in [*range(len(graph.edges)), NONE]:
        own = [
            i
            for b in problem.scaling.order
            if b.edge == edge and b.role != SPLINE
            for i in b.indices
        ]
        weak = [design.names[i] for i in sorted(own) if sd[i] > _WEAK]
        if not weak:
            continue
        flat = (
            " The likelihood is flat there, so those intervals are infinite, and Laplace draws "
            "do not vary that way."
        ) * bool(np.isinf(sd[own]).any())
        remedy = "tighter priors" if has_priors else "priors, with fit_map() or sample()"
        if edge == NONE:
            doubts.append(
                f"Misclassification or the first state is weakly identified: the data say little "
                f"about {listing(weak)}.{flat} Allow fewer kinds of error, or use {remedy}."
            )
            continue
        source, target = (graph.name([state]) for state in graph.edges[edge])
        doubts.append(
            f"The transition {graph.edge_names[edge]} is weakly identified: the data say little "
            f"about {listing(weak)} ({count(round(problem.exposure.seen[edge]), 'gap')} from "
            f"{source} to {target}).{flat} Use a simpler family or fewer covariates there, or "
            f"{remedy}."
        )
    return doubts


def about_mixing(mixing: pd.DataFrame, chains: int, divergences: int) -> list[str]:
    """The chains cannot be trusted."""
    doubts = []
    if divergences:
        doubts.append(
            f"The sampler had {count(divergences, 'divergence')}, so it may have missed part of "
            "the posterior. Pass target_accept=0.99, or tighten the vaguest priors."
        )
    apart = mixing.index[mixing["r_hat"] > MOST_R_HAT]
    if len(apart):
        doubts.append(
            f"The chains did not converge: r_hat is up to {mixing['r_hat'].max():.3f}, for "
            f"{listing(apart, 3)}. Take more draws, and look at .modes for rival optima."
        )
    few = mixing.index[~(mixing["ess_bulk"] >= LEAST_ESS_A_CHAIN * chains)]
    if len(few):
        doubts.append(
            f"The effective sample size is below {LEAST_ESS_A_CHAIN} a chain for "
            f"{listing(few, 3)}. Take more draws."
        )
    return doubts
