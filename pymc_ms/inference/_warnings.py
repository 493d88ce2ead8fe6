"""The texts of the warnings about convergence, identification and quadrature error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing
from pymc_ms.design._exposure import events_by_gap
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import IMPUTE, SD
from pymc_ms.inference._holding import holding_bias
from pymc_ms.kernels._packing import NONE

#: A coefficient is weakly identified when its standard deviation is above this many units. Its
#: 95% interval then spans a factor of more than 100,000 in a rate, scale or ratio.
_WEAK = 3.0
#: The fraction by which holding an advancing covariate may bias a hazard.
_MOST_BIAS = 0.05
FEW_EVENTS = 10
MOST_R_HAT = 1.01
LEAST_ESS_A_CHAIN = 100


def about_quadrature(study: Study, error: float) -> list[str]:
    """The integrals missed ``tol``."""
    if error <= study.tol:
        return []
    if study.design.imputer or any(b.role == SD for b in study.design.blocks):
        return [
            f"The log-likelihood has an estimated error of {error:.2g} where the fit ended, above "
            f"tol={study.tol:g}. Below 0.1 that seldom matters, and a larger tol= accepts it. Look "
            "for a large sd of random effects, a rough function of an imputed number, or an "
            "extreme shape."
        ]
    return [
        f"The log-likelihood has an estimated error of {error:.2g} where the fit ended, above "
        f"tol={study.tol:g}. Look for a shape far outside 0.05 to 20, and give it a tighter "
        "prior or a fixed value."
    ]


def about_held_covariates(study: Study, coefficients: NDArray) -> list[str]:
    """Covariates such as age were held from row to row, where their growth matters."""
    biases = holding_bias(study, coefficients)
    edges = sorted((e for e in biases if biases[e] > _MOST_BIAS), key=lambda edge: -biases[edge])
    if not edges:
        return []
    parts, names = study.design.parts, study.graph.edge_names
    columns = dict.fromkeys(c for part in parts if part.edge in edges for c in part.advancing)
    return [
        f"The likelihood holds {listing(columns)} from row to row, though it advances with time. "
        f"That biases the hazard of {listing((names[edge] for edge in edges), 3)} by "
        f"{'up to ' * (len(edges) > 1)}about {biases[edges[0]]:.0%}, and predictions with it. Pass "
        "advance=True to the Model to let it grow between rows."
    ]


def about_identification(study: Study, sd: NDArray, has_priors: bool) -> list[str]:
    """Some coefficients are barely informed. ``sd`` is in each coefficient's unit."""
    messages, design, graph = [], study.design, study.graph
    for edge in [*range(len(graph.edges)), NONE]:
        own = [
            i
            for b in study.scaling.order
            if b.edge == edge and not (b.kind.is_latent or b.kind.is_hyperparameter)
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
            what, fewer = "Misclassification or the first state", "Allow fewer kinds of error"
            if design.emitter is not None:
                what, fewer = "What is seen of the hidden states", "Use fewer states or covariates"
            if set(weak) <= {n for p in design.parts if p.role == IMPUTE for n in p.names}:
                what, fewer = "The model in impute=", "Merge rare levels, or use fewer terms there"
            messages.append(
                f"{what} is weakly identified: the data say little about {listing(weak)}.{flat} "
                f"{fewer}, or use {remedy}."
            )
            continue
        messages.append(
            f"The transition {graph.edge_names[edge]} is weakly identified: the data say little "
            f"about {listing(weak)} ({_events(study, edge, weak)}).{flat} Use a simpler family, "
            f"fewer covariates or merged levels there, or {remedy}."
        )
    return messages


def is_counted(study: Study, edge: int) -> bool:
    """Moves cannot be counted between hidden states, or from one that rows show only in a set."""
    source, graph = study.graph.edges[edge][0], study.graph
    rows = (seen.reading or seen.states for seen in study.histories.observations)
    sizes = [
        len(own) for own in rows if source in own and not own >= graph.states - graph.absorbing
    ]
    return not study.specification.signs.markers and min(sizes, default=1) == 1


def _events(study: Study, edge: int, names: list[str]) -> str:
    """The transition's events, and how many fell in the rarer level of each two-valued term."""
    text, design = count(round(study.exposure.events[edge]), "event"), study.design
    if not is_counted(study, edge):
        return f"{text} seen"
    if not study.has_data:
        return text
    by_period = np.bincount(
        design.covariates.periods,
        events_by_gap(study.graph, study.histories, study.weights, edge),
    )
    for block in (b for b in study.scaling.order if b.edge == edge):
        _, matrix, indices = design.held[block.slot]
        for column, index in zip(matrix.T, indices, strict=True):
            values = np.unique(column[design.covariates.weights > 0])
            if design.names[index] in names and index in block.indices and len(values) == 2:
                fewest, value = min((by_period[column == value].sum(), value) for value in values)
                term = block.terms[list(block.indices).index(index)]
                text += f", {fewest:g} where {term} is {value:g}"
    return text


def about_sparseness(study: Study, has_priors: bool, but: Sequence[str] = ()) -> list[str]:
    """Transitions with few events, other than those that the messages in ``but`` are about."""
    messages = []
    for edge, name in enumerate(study.graph.edge_names):
        if not is_counted(study, edge):
            continue
        own = [
            study.design.names[i] for b in study.scaling.order if b.edge == edge for i in b.indices
        ]
        is_shared = any(
            equal in own and other != equal for other, equal in study.design.constraints.items()
        )
        is_told = any(f"transition {name} is" in message for message in but)
        if own and study.exposure.events[edge] <= FEW_EVENTS and not (is_shared or is_told):
            advice = (
                f"the priors of {listing(own)} matter. Check them with fit.prior_shift()."
                if has_priors
                else f"normal intervals for {listing(own)} are poor. See fit.profile_intervals(), "
                "or use priors with sample()."
            )
            events = _events(study, edge, [])
            messages.append(f"The transition {name} is sparse ({events}), so {advice}")
    return messages


def about_mixing(mixing: pd.DataFrame, chains: int, divergences: int) -> list[str]:
    """The chains cannot be trusted."""
    messages = []
    if divergences:
        messages.append(
            f"The sampler had {count(divergences, 'divergence')}, so it may have missed part of "
            "the posterior. Pass target_accept=0.99, or tighten the vaguest priors."
        )
    apart = mixing.index[mixing["r_hat"] > MOST_R_HAT]
    if len(apart):
        messages.append(
            f"The chains did not converge: r_hat is up to {mixing['r_hat'].max():.3f}, for "
            f"{listing(apart, 3)}. Take more draws, and look at .modes for rival optima."
        )
    few = mixing.index[~(mixing["ess_bulk"] >= LEAST_ESS_A_CHAIN * chains)]
    if len(few):
        messages.append(
            f"The effective sample size is below {LEAST_ESS_A_CHAIN} a chain for "
            f"{listing(few, 3)}. Take more draws."
        )
    return messages
