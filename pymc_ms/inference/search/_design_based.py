"""Uncertainty under a survey's design.

The weighted log-likelihood is no real one, so its curvature A says nothing of the sampling. The
covariance is A⁻¹·(M + P)·A⁻¹, where M is the design's variance of the total score (Binder, 1983),
and P the part of A that is a prior's or a penalty's. Draws are stretched to that covariance about
their mean (Williams and Savitsky, 2021).
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, warn
from pymc_ms.backend._compat import get_group, groups_of, make_idata
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.inference._draws import to_array, to_dataset
from pymc_ms.inference._result import SURVEY, Result
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._laplace import Laplace
from pymc_ms.inference.search._local import Search
from pymc_ms.likelihood._objective import Objective, local_objective
from pymc_ms.priors._priors import Priors

#: With fewer degrees of freedom, Student's interval is over an eighth wider than the normal one.
_FEWEST = 10


def check_survey(study: Study, priors: Priors | None) -> None:
    """Refuse what has no design-based covariance."""
    if study.panel.survey is None:
        return
    if study.design.groups:
        raise ModelError(
            f"{study.design.groups[0].block.name} is a random effect, which a survey's design does "
            "not take. Leave it out: with cluster=, the intervals already allow for the groups."
        )
    if priors is not None and (priors.is_hierarchical or priors.joint.robust):
        raise ModelError(
            "A hierarchical or robust prior learns from the likelihood, which a survey's weights "
            "make a pseudo-likelihood. Give priors with fixed parameters."
        )


def score_variances(
    objective: Objective, coordinates: Coordinates, point: NDArray
) -> tuple[NDArray, NDArray, list[str]]:
    """M and P, by the point; and a doubt, if M misses something."""
    study, coefficients = objective.study, coordinates.coefficients(point)
    assert study.panel.survey is not None
    local = local_objective(study)
    scores = local.scores(coefficients, local.choose_rule(coefficients).quadrature)
    terms = scores * np.sqrt(study.weights)[:, None] @ coordinates.jacobian(point)
    nothing, steps = np.zeros(len(point)), 1e-4 * np.eye(len(point))
    slopes = [
        [coordinates.add_prior(point + s * own, nothing)[1] for own in steps] for s in (-1, 1)
    ]
    bends = np.subtract(slopes[0], slopes[1]) / 2e-4
    of_prior = (bends + bends.T) / 2 + coordinates.penalty
    return study.panel.survey.variance(terms), of_prior, _about_lone_clusters(study, scores)


def _about_lone_clusters(study: Study, scores: NDArray) -> list[str]:
    """A cluster's total score is 0 for what it alone informs, so its variance goes unseen."""
    assert study.panel.survey is not None
    scores = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
    places = np.abs(study.panel.survey.lone_directions(scores)).argmax(axis=1)
    names = [study.design.names[place] for place in np.unique(places)]
    return [
        f"Nearly all the information on {listing(names)} comes from one cluster, so the "
        "design-based standard error is too small. Merge that level with another, or do not "
        "report its interval."
    ] * bool(names)


def labelled(study: Study, result: Result, remark: str, doubts: list[str]) -> Result:
    """A result that says what it is, and warns if the design has few clusters."""
    survey = study.panel.survey
    assert survey is not None
    messages = [
        f"The design has only {survey.freedom} degrees of freedom ({survey}), so its standard "
        "errors are rough and the normal intervals too narrow. Take limits from Student's t with "
        "that many."
    ] * (survey.freedom < _FEWEST)
    messages = [*messages, *doubts] * (result.basis != SURVEY)
    for message in messages:
        warn(message, FitWarning)
    remarks = [f"{remark} ({survey}); the log-likelihood has weights with a mean of 1"]
    return result._replace(basis=SURVEY, remarks=remarks, warnings=[*result.warnings, *messages])


def rescaled(objective: Objective, coordinates: Coordinates, result: Result) -> Result:
    """A pseudo-posterior's draws, with the spread that the design gives. Others are kept."""
    study, design, size = objective.study, objective.study.design, len(coordinates.bounded)
    if study.panel.survey is None:
        return result
    groups = groups_of(idata := result.make_idata())
    draws = to_array(design, posterior := get_group(idata, "posterior"))
    held = dict(zip(design.names[size:], result.estimates[size:], strict=True))
    coordinates = coordinates.smoothed(held)
    points = np.apply_along_axis(coordinates.point, -1, draws[..., :size])
    optimum = Search(objective, coordinates).finish(mean := points.mean(axis=(0, 1)))
    root = Laplace(optimum, coordinates).root()
    of_scores, of_prior, doubts = score_variances(objective, coordinates, optimum.point)
    variances, axes = np.linalg.eigh(root.T @ (of_scores + of_prior) @ root)
    change = root @ (axes * (np.sqrt(np.maximum(variances, 0)) - 1) @ axes.T) @ np.linalg.pinv(root)
    points += (points - mean) @ change.T
    draws[..., :size] = np.apply_along_axis(coordinates.coefficients, -1, points)
    remark = "pseudo-posterior, rescaled to the design-based covariance"
    moved = to_dataset(design, draws).assign_attrs(posterior.attrs, note=remark)
    kept = {name: own for name, own in groups.items() if not name.startswith("log_")}
    result = result._replace(
        estimates=draws.mean(axis=(0, 1)),
        make_idata=partial(make_idata, kept | {"posterior": moved}),
        edf=float(np.trace(root.T @ of_scores @ root)),
    )
    return labelled(study, result, remark, doubts)
