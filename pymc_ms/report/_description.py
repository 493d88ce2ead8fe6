"""A model's specification as text."""

from pymc.printing import str_for_dist

from pymc_ms._docstrings import documented
from pymc_ms._messages import count, show
from pymc_ms.backend._spline_prior import SMOOTHING_SPREAD, centre_of_smoothing
from pymc_ms.design._parameters import ParameterDesign
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import (
    CORRELATION,
    READING,
    SD,
    SMOOTHING,
    START,
    VISIT,
)
from pymc_ms.inference._fitted import Fitted
from pymc_ms.kernels._choice import is_markov
from pymc_ms.priors._derived import period
from pymc_ms.priors._elicit import Between
from pymc_ms.priors._priors import Priors
from pymc_ms.priors._spreads import SPREAD_SCALE, default_scale
from pymc_ms.report._account import account


class Text(str):
    """A string that a terminal or notebook shows as it reads, with no quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


def headline(study: Study) -> str:
    """The size of a model."""
    sizes = (
        count(len(study.graph.labels), "state"),
        count(len(study.graph.edges), "transition"),
        count(len(study.design.names), "free coefficient"),
        count(len(study.weights) if study.has_data else study.size[0], "subject"),
    )
    return ", ".join(sizes)


def _show(dist: object) -> str:
    return repr(dist) if isinstance(dist, Between) else str_for_dist(dist).rpartition(" ~ ")[2]


def _priors_as_text(study: Study, priors: Priors) -> dict[str, str]:
    design, scaling = study.design, study.scaling
    centred = {index for centring in scaling.centrings.values() for index in centring.intercept}
    text = {
        index: f"Normal({mean + 0:.3g}, {sd:.3g})  default"
        + ", for the average subject" * (index in centred)
        for index, (mean, sd) in enumerate(zip(scaling.prior_mean, scaling.prior_sd, strict=True))
    }
    for block in design.blocks:
        if block.role == SMOOTHING:
            usual = centre_of_smoothing(design, block)
            text |= dict.fromkeys(
                block.indices, f"Normal({usual:.3g}, {SMOOTHING_SPREAD})  default"
            )
        elif block.role == SD and block.terms:
            text[block.indices[0]] = f"HalfNormal({default_scale(study, block):.3g})  default"
        elif block.role == CORRELATION and block.terms:
            text[block.indices[0]] = f"Normal(0, {SPREAD_SCALE}) between −1 and 1  default"
    for spline in design.splines:
        text |= dict.fromkeys(spline.block.indices, f"random walk of order {spline.order}")
    for source in priors.joint.sources:
        note = f", with weight {source.weight:g}" * (source.weight != 1)
        note += f"; or the default, with probability {source.robust:g}" * bool(source.robust)
        indices, means, covariance, is_centred, *_ = source.prior
        for index, mean, variance in zip(indices, means, covariance.diagonal(), strict=True):
            whose = ", for the average subject" * (is_centred and index in centred)
            normal = f"Normal({mean:.3g}, {variance**0.5:.3g})"
            text[index] = f"{normal}  jointly, from an earlier fit{whose}{note}"
    for index, prior in priors.given.items():
        text[index] = _show(prior.dist) + "  on the natural scale" * bool(prior.link)
        text[index] += f"  hierarchical, by {prior.key!r}" * bool(prior.inputs)
    return {design.names[index]: line for index, line in text.items()}


def _about_advancing(study: Study) -> list[str]:
    parts, covariates = study.design.parts, study.design.covariates
    columns = dict.fromkeys(column for part in parts for column in part.advancing)
    if not columns:
        return []
    slopes = ", ".join(f"{show(c)} by {covariates.advancing[c]:.4g}" for c in columns)
    treatment = (
        "The likelihood and predictions let these grow between rows."
        if covariates.grows
        else "The likelihood holds these from row to row, unless advance=True; predictions let "
        "them grow."
    )
    return [f"Covariates that advance, per unit of time: {slopes}. {treatment}"]


def _hidden_sections(study: Study) -> list[tuple[str, list[ParameterDesign]]]:
    """Titles, with their parts, for what belongs to no transition."""
    parts, emitter = study.design.parts, study.design.emitter
    logits, rates = ([p for p in parts if p.role in own] for own in ((READING, START), (VISIT,)))
    sections = [("Misclassification and first states, as log odds", logits)] * bool(logits)
    for marker, slots in zip(emitter.signs.markers, emitter.slots, strict=True) if emitter else ():
        title = f"{study.graph.labels[marker.state]}~{marker.column}: {marker.outcome!r}"
        sections.append((title, [part for part in parts if part.slot in slots]))
    sections += [("Rates of prompted visits", rates)] * bool(rates)
    for own in study.design.imputer.columns if study.design.imputer else ():
        kind = "normal" if own.levels is None else f"log odds against {show(own.levels[0])}"
        lacking = count(int(study.design.covariates.baseline[own.column].isna().sum()), "subject")
        title = f"{own.column}: {kind}" + f"; imputed for {lacking}" * study.has_data
        sections.append((title, [part for part in parts if part.slot in own.slots]))
    return sections


def describe_model(study: Study, priors: Priors) -> Text:
    """Each transition's family, and each coefficient's prior or constraint."""
    design, prior_of = study.design, _priors_as_text(study, priors)
    width = max(map(len, design.constraints), default=0)
    kind = "Markov" if is_markov(design.process) else "Semi-Markov"
    lines = [
        f"{kind} model: {headline(study)}; tol={study.tol:g}",
        study.sample_of or repr(study.panel),
    ]
    if (frozen := design.process.piecewise) is not None:
        where = "each visit" if isinstance(frozen, str) else "the points of a grid"
        lines.append(f"Hazards are frozen at {where}.")
    if study.panel.survey is not None:
        columns = ", ".join(f"{key}={show(own)}" for key, own in study.panel.survey_columns.items())
        lines.append(
            f"Survey of {study.panel.survey}, by {columns}. Intervals are design-based, and "
            "sample() gives a pseudo-posterior that is rescaled to the design's covariance."
        )
    lines += _about_advancing(study)
    named = zip(study.graph.edge_names, design.hazards, strict=True)
    titles = {edge: f"{name}: {hazard.family!r}" for edge, (name, hazard) in enumerate(named)}
    sections = [(title, [p for p in design.parts if p.edge == e]) for e, title in titles.items()]
    for title, parts in sections + _hidden_sections(study):
        lines += ["", title]
        slots = {part.slot for part in parts}
        prefixes = tuple(f"{block.name}[" for block in design.blocks if block.slot in slots)
        for name, equal in design.constraints.items():
            if name.startswith(prefixes):
                rule = f"~ {prior_of[name]}" if name in prior_of else f"= {equal}"
                lines.append(f"  {name:<{width}} {rule}")
        fixed = (p for p in parts if p.name.endswith((".logit", ".log_visit_rate")) and not p.terms)
        lines += [f"  {part.name:<{width}} = {part.offset:.4g}" for part in fixed]
    if priors.quantities:
        lines += ["", "On average over the fitted subjects"]
        for quantity in priors.quantities:
            when = period(quantity, study)
            lines.append(f"  {quantity.key:<{width}} ~ {_show(quantity.prior)}  {when}")
    return Text("\n".join(lines))


@documented
def describe(fitted: Fitted) -> str:
    """What a paper should say of the fit: the model with every prior, the data, and the method.

    Returns
    -------
    str
        Each transition's family, and each coefficient's prior, tie or fixed value; the follow-up
        and the events; how the fit ended, with its warnings; and the versions of the software.

    Examples
    --------
    $example_fit
    >>> print(fit.describe().splitlines()[0])
    Markov model: 3 states, 3 transitions, 6 free coefficients, 556 subjects; tol=0.001
    """
    if fitted.priors.saved:
        return Text(fitted.priors.saved[0])
    return Text("\n".join([describe_model(fitted.study, fitted.priors), *account(fitted)]))
