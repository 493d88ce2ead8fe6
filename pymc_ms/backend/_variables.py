"""Adding every coefficient, with its prior, to a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size

from pymc_ms._library_settings import require_float64
from pymc_ms.backend._blocks import BlockPrior, term_dim, variable_name
from pymc_ms.backend._compat import evaluate
from pymc_ms.backend._derived_priors import add_quantities
from pymc_ms.backend._distributions import add_prior
from pymc_ms.backend._spline_prior import (
    SMOOTHING_SPREAD,
    SplinePrior,
    centre_of_smoothing,
    usual_log_smoothing,
)
from pymc_ms.design._design import Spline
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import SMOOTHING
from pymc_ms.design.coefficients._parameterisation import Parameterisation
from pymc_ms.design.latent._groups import root_rows
from pymc_ms.priors._hyper import Hyperparameters, Standardise
from pymc_ms.priors._priors import Priors
from pymc_ms.priors._spreads import default_spread
from pymc_ms.priors.earlier._borrowed import Source


class Variables:
    """The variables of one multi-state model, which this adds to the current PyMC model.

    With ``held`` it adds only the searched coefficients: hyperparameters are held at typical
    values, and splines are left unpenalised. Otherwise a coefficient that stands in for a user's
    tensor is held at its place in ``stand_ins``.
    """

    def __init__(
        self,
        study: Study,
        priors: Priors,
        parameterisation: Parameterisation,
        *,
        held: bool = False,
        prefix: str = "",
        stand_ins: NDArray | None = None,
    ) -> None:
        require_float64()
        self._study, self._priors, self._parameterisation = study, priors, parameterisation
        self._held, self._prefix, design = held, prefix, study.design
        self._hyperparameters = Hyperparameters(prefix, held)
        #: Each free block with its variable, in the order in which they were made.
        self.blocks: list[tuple[Block, Any]] = []
        #: By block: the values that its priors are on, and its centred values.
        self._stated: dict[str, Any] = {}
        self._centred: dict[str, Any] = {}
        self._whiten_joint()
        if not held:
            self._inform_hierarchies()
        for block in design.blocks if not held else ():
            if block.kind.is_hyperparameter and block.terms:
                self.blocks.append((block, self._add_spread(block)))
        replaced = {part.name for part in design.parts if part.tensor}
        for block in study.scaling.order:
            if stand_ins is not None and block.name in replaced:
                self.blocks.append((block, pt.constant(stand_ins[block.indices])))
            else:
                self.blocks.append((block, self._add_block(block)))
        #: The searched coefficients, and all of them, as vectors.
        self.searched = self.joined([v for _, v in self.blocks], design.n_searched)
        if not held:
            self._add_effects()
        self.coefficients = self.joined([v for _, v in self.blocks], len(design.names))
        if priors.joint.robust is not None:
            self._add_mixture(priors.joint.robust)
        if priors.quantities:
            whole = None if held else self.coefficients
            add_quantities(f"{prefix}quantities", priors.quantities, self.searched, whole)

    def joined(self, values: list[Any], size: int) -> Any:
        """One value for each of `blocks`, as a vector of the first ``size`` coefficients."""
        pairs = [(b.indices[0], v) for (b, _), v in zip(self.blocks, values, strict=True)]
        ordered = [
            value for first, value in sorted(pairs, key=lambda pair: pair[0]) if first < size
        ]
        return pt.concatenate(ordered) if ordered else pt.zeros(0)

    def _add_effects(self) -> None:
        """Each group's are normal, given those that they are correlated with."""
        groups = self._study.design.groups
        standard: list[Any] = []
        for index, (group, row) in enumerate(
            zip(groups, root_rows(groups, self._value), strict=True)
        ):
            (name, dim), sd = self._names(group.block), row.pop(index)
            mean = sum(entry * standard[partner] for partner, entry in row.items())
            transform = Standardise(self._parameterisation.groups.get(group.block.name, 0.0))
            effects = pm.Normal(name, mean, sd, dims=dim, default_transform=transform)
            standard.append((effects - mean) / sd)
            self.blocks.append((group.block, effects))

    def _names(self, block: Block) -> tuple[str, str]:
        pm.modelcontext(None).add_coord(self._prefix + term_dim(block), block.terms)
        return self._prefix + variable_name(block), self._prefix + term_dim(block)

    def _value(self, given: str | float) -> Any:
        """A smoothing or a spread, from its name or its fixed value."""
        if not isinstance(given, str):
            return pt.constant(given, dtype="float64")
        return next(v[0] for block, v in self.blocks if f"{block.name}[{block.terms[0]}]" == given)

    def _add_spread(self, block: Block) -> Any:
        (name, dim), prior = self._names(block), self._priors.given.get(block.indices[0])
        if prior is not None:
            prior = prior.bind(self._hyperparameters.resolve(prior.dist, prior.inputs, prior.key))
            return pm.modelcontext(None).register_rv(
                change_dist_size(prior.dist, (1,)), name, dims=(dim,)
            )
        if block.role != SMOOTHING:
            dist = change_dist_size(default_spread(self._study, block), (1,))
            return pm.modelcontext(None).register_rv(dist, name, dims=(dim,))
        usual = centre_of_smoothing(self._study.design, block)
        return pm.Normal(name, usual, SMOOTHING_SPREAD, dims=dim)

    def _evaluate(self, form: NDArray, instead: Mapping[str, Any] | None = None) -> Any:
        """An affine form in the searched coefficients that are already made, or in stand-ins."""
        terms = [
            ((instead or {}).get(variable_name(block), variable) * form[block.indices]).sum()
            for block, variable in self.blocks
            if block.indices[0] < len(form) - 1 and form[block.indices].any()
        ]
        return sum(terms, pt.constant(form[-1], dtype="float64"))

    def _inform_hierarchies(self) -> None:
        """Move what the pilot learnt of each pooled coefficient to that one's transform."""
        given = dict(self._priors.given)
        location = self._parameterisation.location.copy()
        scale = self._parameterisation.scale.copy()
        for index, prior in self._priors.given.items():
            if isinstance(prior.transform, Standardise):
                mean, sd = map(float, evaluate(prior.held().dist.owner.inputs[-2:]))
                information = max(1 / scale[index] ** 2 - 1, 0) / sd**2
                evidence = (mean + sd * location[index]) * (information + 1 / sd**2) - mean / sd**2
                given[index] = prior._replace(transform=Standardise(information, evidence))
                location[index], scale[index] = 0.0, 1.0
        self._priors = self._priors._replace(given=given)
        self._parameterisation = self._parameterisation._replace(location=location, scale=scale)

    def _whiten_joint(self) -> None:
        """Write the prior from earlier fits as each coefficient's, given those made before it."""
        indices, mean, covariance, *_ = self._priors.joint
        made = [index for block in self._study.scaling.order for index in block.indices]
        order = np.argsort([made.index(index) for index in indices]).astype(int)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(order, order)]))
        self._joint_forms = np.zeros((len(made), len(made) + 1))
        self._joint_forms[np.ix_(indices[order], indices[order])] = np.tril(whiten)
        self._joint_forms[indices[order], -1] = -whiten @ mean[order]

    def _add_block(self, block: Block) -> Any:
        scaling, (name, dim) = self._study.scaling, self._names(block)
        centring = scaling.centrings.get(block.name)
        context = [np.float64(0) if centring is None else centring.shift(self._evaluate, pt.exp)]
        spline = next((s for s in self._study.design.splines if s.block is block), None)
        prior: Any
        if isinstance(spline, Spline):
            prior = SplinePrior(spline, self._parameterisation, self._held)
            context.append(
                usual_log_smoothing(spline) if self._held else self._value(spline.log_smoothing)
            )
        else:
            given = {
                i: self._priors.given[k]
                for i, k in enumerate(block.indices)
                if k in self._priors.given
            }
            places = np.flatnonzero(np.isin(block.indices, self._priors.joint.indices))
            forms = self._joint_forms[block.indices[places]]
            intercept, move = self._parameterisation.ridges.get(block.name, (-1, None))
            centred = self._priors.joint.indices[self._priors.joint.is_centred]
            joint = places, forms[:, block.indices[places]], np.isin(block.indices[places], centred)
            prior = BlockPrior(
                block, self._parameterisation, given, joint, block.indices == intercept
            )
            context += [self._evaluate(form, self._stated) for form in forms]
            for own in given.values():
                context += self._hyperparameters.resolve(own.dist, own.inputs, own.key)
            context += [] if move is None else [self._evaluate(move)]
        stacked = pt.stack([pt.as_tensor(value).astype("float64") for value in context])
        variable = add_prior(name, prior, stacked, dim)
        if spline is None and len(self._priors.joint.indices):
            self._stated[variable_name(block)] = prior.stated(variable, stacked)
            self._centred[variable_name(block)] = prior.centred(variable, stacked)
        return variable

    def _add_mixture(self, source: Source) -> None:
        """Turn the normal prior p of a source into (1 − robust)·p + robust·default."""
        stated, centred = (
            self.joined(
                [own.get(variable_name(b), v) for b, v in self.blocks],
                self._study.design.n_searched,
            )
            for own in (self._stated, self._centred)
        )
        indices = source.prior.indices
        ratio = source.log_ratio(self._study.scaling, stated[indices], centred[indices])
        # PyTensor 2's logaddexp overflows where the graph is not rewritten.
        odds = np.log(source.robust) - np.log1p(-source.robust) - ratio
        pm.Potential(f"{self._prefix}robust", np.log1p(-source.robust) + pt.softplus(odds))
