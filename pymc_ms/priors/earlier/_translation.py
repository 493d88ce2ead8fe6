"""From an earlier fit's normal approximation to a normal prior on the new model's coefficients.

Let g(β) and f(α) be the `meaning` of the new and the earlier coefficients, with α ~ N(m, V). The
prior says that g(β) = f(α) in every direction in which the earlier model can vary. Both are
linearised where they agree, which is exact unless a Weibull has a hazard ratio. So ties and fixed
values in the new model condition the earlier estimates, as pooling the data would. Directions of
which the earlier fit says nothing keep their default priors.
"""

from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth, solve_triangular

from pymc_ms._messages import listing, warn
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import BRANCH, OUTCOME, RATIO, READING, SPLINE, START, VISIT
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.priors.earlier._meaning import absorbs_ratio, branches, difference, meaning
from pymc_ms.priors.earlier._probes import make_probes, time_ratio

#: Relative to a column's length, a residual below this is rounding.
_EXACT = 1e-6
_EARLIER = "the earlier fit in priors="


class Earlier(NamedTuple):
    """What a prior needs of a fit."""

    study: Study
    estimates: NDArray
    covariance: NDArray


class Translation(NamedTuple):
    """A normal prior on some of the new coefficients, or with ``is_centred`` on centred values."""

    indices: NDArray
    mean: NDArray
    covariance: NDArray
    is_centred: bool
    #: Whether each is of a term that the earlier model lacks, and so has its default marginal.
    is_added: NDArray
    #: The earlier study's events on the transitions concerned.
    events: float


def jacobian(function: Callable[[NDArray], NDArray], at: NDArray, units: NDArray) -> NDArray:
    """By central differences, for a change of one unit in each entry."""
    steps = 1e-4 * np.diag(units)
    return np.column_stack([function(at + s) - function(at - s) for s in steps]) / 2e-4


def _outside(columns: NDArray, others: NDArray) -> NDArray:
    """Mask the columns that are no combination of some others."""
    basis = orth(others, 1e-8) if others.size else others
    residuals = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return residuals > _EXACT * (np.linalg.norm(columns, axis=0) + np.sqrt(len(columns)) / 100)


def _comparable(
    old: Study, study: Study, wanted: list[Block], ratio: float
) -> tuple[dict[str, bool], list[str]]:
    """The transitions to compare, and whether with their baselines; and the log odds."""
    edges, logits, earlier_parts = {}, [], {part.name for part in old.design.parts}
    for edge, name in enumerate(study.graph.edge_names):
        own = [b for b in wanted if b.edge == edge]
        if not own or name not in old.graph.edge_names:
            continue
        forks = branches(old.design, name), branches(study.design, name)
        if forks[0] != forks[1]:
            raise ModelError(
                f"{name} cannot be taken from {_EARLIER}: branching= chooses among "
                f"{listing(forks[0]) or 'nothing'} there and {listing(forks[1]) or 'nothing'} "
                "here. Give both the same branching=, with the transitions in one order."
            )
        baseline = [b.name for b in own if b.role not in (RATIO, BRANCH, SPLINE)]
        reason = difference(old.design, study.design, name, ratio)
        if reason and earlier_parts.intersection(baseline):
            raise ModelError(
                f"The baseline of {name} cannot be taken from {_EARLIER}: {reason}. Refit the "
                "earlier data with this model, or take only the hazard ratios, with the key "
                f"'{name}.log_hr*'."
            )
        has_spline = any(b.role == SPLINE and b.edge == edge for b in study.design.blocks)
        edges[name] = not (reason or has_spline) and (
            bool(baseline) or absorbs_ratio(study.design.hazards[edge])
        )
        logits += [b.name for b in own if b.role == BRANCH]
    logits += [b.name for b in wanted if b.role == READING and b.name in earlier_parts]
    for block in (b for b in wanted if b.role in (OUTCOME, VISIT) and b.name in earlier_parts):
        if len(kinds := {_distribution(own, block.name) for own in (old, study)}) > 1:
            raise ModelError(
                f"{block.name} cannot be taken from {_EARLIER}: its distribution is one of "
                f"{listing(sorted(kinds))} there, and the other here. Use a key that leaves it out."
            )
        logits.append(block.name)
    starts = [sorted(p.name for p in s.design.parts if p.role == START) for s in (old, study)]
    if starts[0] == starts[1] and any(b.role == START for b in wanted):
        logits += starts[1]
    return edges, logits


def _distribution(study: Study, name: str) -> str:
    """Of the outcome that a part belongs to, if any."""
    labels = study.graph.labels
    markers = study.specification.signs.markers
    own = (m for m in markers if name.startswith(f"{labels[m.state]}~{m.column}."))
    return next((marker.outcome.name for marker in own), "")


def translate(
    earlier: Earlier, study: Study, wanted: Collection[str], weight: float, is_centred: bool
) -> Translation:
    """The prior of the ``wanted`` coefficients. ``weight`` multiplies the earlier precision."""
    old, design, scaling = earlier.study, study.design, study.scaling
    names, old_names = (np.array(s.design.names[: s.design.n_searched]) for s in (study, old))
    blocks = [b for b in design.blocks if any(design.names[i] in wanted for i in b.indices)]
    tied = [n for n, equal in design.constraints.items() if equal in wanted]
    blocks += [b for b in design.blocks if any(n.startswith(f"{b.name}[") for n in tied)]
    ratio, is_wanted = time_ratio(old, study), np.isin(names, list(wanted))
    edges, logits = _comparable(old, study, list({b.name: b for b in blocks}.values()), ratio)
    if not edges and not logits or not len(old_names):
        return Translation(
            np.empty(0, int), np.empty(0), np.empty((0, 0)), False, np.empty(0, bool), 0.0
        )
    slot_units = scaling.slot_units()
    others = {part.name: slot_units[part.slot] for part in design.parts if part.name in logits}
    old_meaning, new_meaning = (
        partial(meaning, probes, edges=edges, units=others, span=study.exposure.span)
        for probes in make_probes(old, study, ratio)
    )
    estimates, units = earlier.estimates[: len(old_names)], old.scaling.unit
    target, by_old = old_meaning(estimates), jacobian(old_meaning, estimates, units)
    covariance = earlier.covariance[: len(units), : len(units)] / np.outer(units, units) / weight

    def at(z: NDArray) -> NDArray:
        values = scaling.prior_mean + scaling.prior_sd * z
        return new_meaning(scaling.uncentre(values) if is_centred else values)

    # Under the default priors z is standard normal. Gauss-Newton finds where the models agree.
    z = np.zeros(len(names))
    for _ in range(30):
        by_new = jacobian(at, z, np.ones(len(z)))
        step = np.linalg.lstsq(by_new, target - at(z), rcond=1e-8)[0]
        z += step
        if np.abs(step).max() < 1e-7:
            break
    shapes = [i for block in scaling.order if block.role == "shape" for i in block.indices]
    is_shape = np.isin(range(len(z)), shapes)
    is_seen = np.linalg.norm(by_new, axis=0) > _EXACT
    is_known = np.isin(names, [n for n, e in old.design.constraints.items() if isinstance(e, str)])
    is_other = _outside(by_new, by_old)
    sharers = Counter(old.design.constraints.values())
    is_alone = np.array([sharers[name] == 1 for name in names])
    if (inexact := is_other & is_alone & is_wanted & ~is_shape).any():
        raise ModelError(
            f"{listing(names[inexact])} means something else in {_EARLIER}, and cannot be "
            "translated. Its term has learnt other knots, cuts or centres from other data. Write "
            "those as numbers in both formulas, or use a key that leaves it out."
        )
    is_added = is_other & ~is_known
    _require_centred(study, edges, names[is_added])

    # A term that the new model lacks acts through whatever it has in common with the others.
    is_lost = _outside(by_old, by_new) & ~np.isin(old_names, list(design.constraints))
    lost = by_old[:, is_lost]
    by_old[:, is_lost] = by_new @ np.linalg.lstsq(by_new, lost, rcond=1e-8)[0]
    target = target + (by_old[:, is_lost] - lost) @ (estimates / units)[is_lost]

    rows, offsets = _constraints(
        by_old, covariance, by_new, target - at(z) + by_new @ z, old_names, wanted
    )
    preference = np.where(is_known, 1e-2, 1.0) * np.where(scaling.level != 0, 1e-3, 1.0)
    mean, spread = _completed(rows[:, is_seen], offsets, preference[is_seen])
    is_informed = np.zeros(len(names), bool)
    is_informed[is_seen] = np.linalg.norm(rows[:, is_seen], axis=0) > _EXACT
    kept = np.flatnonzero(is_wanted & is_informed)
    places, sd = np.searchsorted(np.flatnonzero(is_seen), kept), scaling.prior_sd[kept]
    is_untied = is_other & is_known & ~is_alone & is_wanted
    _report(names[is_added], old_names[is_lost], names[is_untied])
    events = sum(old.exposure.events[old.graph.edge_names.index(name)] for name in edges)
    return Translation(
        kept,
        scaling.prior_mean[kept] + sd * mean[places],
        spread[np.ix_(places, places)] * np.outer(sd, sd),
        is_centred,
        is_added[kept],
        float(events),
    )


def _constraints(
    by_old: NDArray,
    covariance: NDArray,
    by_new: NDArray,
    gap: NDArray,
    names: NDArray,
    wanted: Collection[str],
) -> tuple[NDArray, NDArray]:
    """A and b, such that A·z − b is standard normal if by_new·z = gap + by_old·(α − m)."""
    is_used = np.linalg.norm(by_old, axis=0) > _EXACT
    is_finite = np.isfinite(covariance.diagonal()) & (covariance.diagonal() > 0)
    improper = ModelError(
        "The earlier fit in priors= has no proper covariance, so it cannot be a prior. Refit it "
        "with fit_map() or sample(), or use a key that leaves out the coefficients with infinite "
        "intervals."
    )
    if np.isin(names[is_used & ~is_finite], list(wanted)).any():
        raise improper
    known, unknown = by_old[:, is_used & is_finite], by_old[:, is_used & ~is_finite]
    if unknown.size:
        known = known - unknown @ np.linalg.lstsq(unknown, known, rcond=1e-8)[0]
    basis = orth(known, 1e-8) if known.size else known
    root = basis.T @ known / np.sqrt(len(gap))
    try:
        factor = np.linalg.cholesky(root @ covariance[np.ix_(*[is_used & is_finite] * 2)] @ root.T)
    except np.linalg.LinAlgError:
        raise improper from None
    both = solve_triangular(factor, basis.T @ np.c_[by_new, gap] / np.sqrt(len(gap)), lower=True)
    return both[:, :-1], both[:, -1]


def _completed(rows: NDArray, offsets: NDArray, preference: NDArray) -> tuple[NDArray, NDArray]:
    """The mean and covariance of z. What the rows leave free is standard normal.

    That is stated, as far as can be, of the entries with the highest ``preference``.
    """
    _, sizes, axes = np.linalg.svd(rows)
    free = axes[np.sum(sizes > 1e-7 * sizes.max(initial=0)) :].T
    free = np.where(np.abs(free) > 1e-7, free, 0.0)
    defaults = np.linalg.qr(free * preference[:, None])[0].T
    inverse = np.linalg.pinv(np.vstack([rows, defaults]), 1e-12)
    return inverse[:, : len(rows)] @ offsets, inverse @ inverse.T


def _require_centred(study: Study, edges: dict[str, bool], added: NDArray) -> None:
    """A baseline that cannot absorb a hazard ratio holds where the ratio is 1."""
    for edge, hazard in enumerate(study.design.hazards):
        if hazard.hr_slot is None or absorbs_ratio(hazard):
            continue
        shifts = np.abs(study.scaling.mean(hazard.hr_slot)[:-1]) * study.scaling.unit
        far = [name for name in added if shifts[study.design.position(name)] > 0.05]
        if far and edges.get(study.graph.edge_names[edge]):
            raise ModelError(
                f"{listing(far)} is not in {_EARLIER}, whose baseline is that of its average "
                f"subject. {hazard.family.cls.__name__} has its baseline where the term is 0, so "
                "write the term with center()."
            )


def _report(added: NDArray, lost: NDArray, untied: NDArray) -> None:
    if len(added):
        warn(
            f"{listing(added)} is not estimated in {_EARLIER}. That fit is taken to speak of the "
            "average subject here, and says nothing of these. If its subjects all had one value, "
            "as historical controls do, give its panel that column.",
            FitWarning,
        )
    if len(lost):
        warn(
            f"{listing(lost)} of {_EARLIER} has no place in this model. The other estimates are "
            "averaged over it. Add the term to keep it.",
            FitWarning,
        )
    if len(untied):
        warn(
            f"{listing(untied)} were tied in {_EARLIER}, so that fit speaks only of their mean. "
            "Their differences have the default priors. Tie them here too, to take it whole.",
            FitWarning,
        )
