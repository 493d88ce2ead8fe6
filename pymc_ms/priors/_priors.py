"""Reading the priors that a user gives."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, warn
from pymc_ms.design._design import Design
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import KINDS
from pymc_ms.design.coefficients._names import assign, matching, specificity
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.priors._derived import Quantity, is_quantity, read_quantity
from pymc_ms.priors._elicit import Between, Natural
from pymc_ms.priors._given import GivenPrior, checked, read_given
from pymc_ms.priors.earlier._borrowed import Borrowed, Joint, Source
from pymc_ms.priors.earlier._translation import Translation, translate


class Priors(NamedTuple):
    """All that the user said. Other coefficients have the defaults of `Scaling`."""

    given: dict[int, GivenPrior]
    joint: Joint
    quantities: list[Quantity]
    #: Of a loaded fit: its description, and whether that has priors which are not above.
    saved: tuple[str, bool] | None = None
    #: What could not be reached, which every fit under these priors repeats.
    warnings: tuple[str, ...] = ()

    @property
    def is_hierarchical(self) -> bool:
        return any(prior.inputs for prior in self.given.values())

    def component(self, borrows: bool) -> "Priors":
        """With one part of a robust mixture in place of the whole."""
        return self._replace(joint=self.joint.component(borrows))


def read_priors(priors: Any, study: Study) -> Priors:
    """Match the keys to coefficients, and check the distributions. Fits come as `Borrowed`."""
    priors, design = {} if priors is None else priors, study.design
    if not isinstance(priors, Mapping):
        raise ModelError(f"priors= maps coefficient names to priors; got {priors!r}.")
    blocks = {f"{block.name}[{term}]": block for block in design.blocks for term in block.terms}
    on_quantities = {k: p for k, p in priors.items() if k not in blocks and is_quantity(k)}
    priors = {key: prior for key, prior in priors.items() if key not in on_quantities}
    matches = {key: _matches(key, blocks, design) for key in priors}
    translations = _translate(priors, matches, study)
    chosen = assign(priors, design.names, "priors=", matches)
    for key, prior in priors.items():
        if not any(chosen[name] is prior for name in matches[key]):
            warn(
                f"{show(key)} in priors= is unused: every coefficient that it matches, such as "
                f"{listing(matches[key] or matching(key, design.names, 'priors='), 1)}, has a key "
                "with more literal characters. Give this prior to the full names, or remove it.",
                FitWarning,
            )
    keys = {id(prior): key for key, prior in priors.items()}
    given = {
        design.position(name): read_given(prior, name, keys[id(prior)], blocks[name])
        for name, prior in chosen.items()
        if not isinstance(prior, Borrowed)
    }
    sources = [
        Source(
            keys[id(fit)],
            _marginal(
                prior, np.array([chosen.get(design.names[i]) is fit for i in prior.indices], bool)
            ),
            fit.weight,
            fit.robust,
        )
        for fit, prior in translations.items()
    ]
    if sum(bool(source.robust) for source in sources) > 1:
        raise ModelError(
            "Only one earlier fit in priors= can have robust=. Use weight= for others."
        )
    quantities = [read_quantity(key, _stated(p, key), study) for key, p in on_quantities.items()]
    return Priors(given, Joint.of([s for s in sources if len(s.prior.indices)]), quantities)


def _stated(prior: Any, key: str) -> Any:
    """A quantity is on its natural scale already."""
    if isinstance(prior, Between):
        return prior
    given = checked(prior.dist if isinstance(prior, Natural) else prior, key, key)
    if given.inputs:
        raise ModelError(f"The prior of {show(key)} has random parameters. Give it numbers.")
    return given.dist


def _matches(key: Any, blocks: Mapping[str, Block], design: Design) -> list[str]:
    """A wildcard reaches a smoothing or a group's sd only by naming that."""
    equal = design.constraints.get(key, key)
    if equal != key:
        reason = f"tied to {show(equal)}: use that name" if isinstance(equal, str) else "fixed"
        raise ModelError(f"{show(key)} in priors= is {reason}.")
    closed = {
        role
        for role, kind in KINDS.items()
        if kind.is_latent or (kind.is_hyperparameter and role not in str(key))
    }
    names = [
        name for name in matching(key, design.names, "priors=") if blocks[name].role not in closed
    ]
    if not names:
        raise ModelError(
            f"{show(key)} in priors= matches only a spline's coefficients or random effects, whose "
            "prior is part of the model. Give a prior to their 'log_smoothing' or '.sd' instead."
        )
    return names


def _translate(
    priors: Mapping[str, Any], matches: dict[str, list[str]], study: Study
) -> dict[Borrowed, Translation]:
    """Each earlier fit's prior. The ``matches`` of its keys are cut down to what it speaks of."""
    names, translations = study.design.names, {}
    for fit in dict.fromkeys(p for p in priors.values() if isinstance(p, Borrowed)):
        keys = [key for key in priors if priors[key] is fit]
        rivals = {name for key in priors if key not in keys for name in matches[key]}
        wanted = {
            name
            for name in names
            if _best_rank(name, keys, matches) >= max(_best_rank(name, priors, matches), 0)
        }
        if not wanted:
            continue
        # A key that names intercepts alone means them as they stand, if the terms are the same.
        is_same = set(names) == set(fit.earlier.study.design.names)
        is_centred = not (is_same and all(key.endswith(f"[{INTERCEPT}]") for key in keys))
        prior = translations[fit] = translate(fit.earlier, study, wanted, fit.weight, is_centred)
        own = {names[i] for i in prior.indices[~prior.is_added]}
        added = {names[i] for i in prior.indices[prior.is_added]}
        for key in keys:
            if wanted.intersection(matches[key]) and own.isdisjoint(matches[key]):
                raise ModelError(
                    f"The earlier fit in priors= has no coefficient that matches {show(key)} here. "
                    f"Its coefficients are {listing(fit.earlier.study.design.names)}."
                )
        reached = {name for key in keys for name in matching(key, names, "priors=")}
        blocks = [b for b in study.design.blocks if b.kind.is_latent or b.kind.is_hyperparameter]
        left = [
            b.name for b in blocks if reached.intersection(names[i] for i in b.indices) - rivals
        ]
        left += [
            name
            for name in names[: study.design.n_searched]
            if name in wanted - own - added - rivals
        ]
        if left:
            warn(
                f"{listing(left, 8)} is not carried over from the earlier fit in priors=, and "
                "keeps its default prior. A key that leaves it out gives no warning.",
                FitWarning,
            )
        for key in keys:
            matches[key] = [name for name in matches[key] if name in own | (added - rivals)]
    return translations


def _best_rank(name: str, keys: Iterable[str], matches: Mapping[str, list[str]]) -> float:
    return max((specificity(key, name) for key in keys if name in matches[key]), default=-1)


def _marginal(prior: Translation, kept: NDArray) -> Translation:
    return prior._replace(
        indices=prior.indices[kept],
        mean=prior.mean[kept],
        covariance=prior.covariance[np.ix_(kept, kept)],
        is_added=prior.is_added[kept],
    )
