"""The search for the posterior's mode that comes before sampling.

It gives the rule of integration, and the origin and unit of the sampler's coordinates. Every
chain thus starts within about one standard deviation of the best mode.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from pymc_ms.backend._builder import Setup
from pymc_ms.design._assumptions import check_frailties
from pymc_ms.design.coefficients._parameterisation import Parameterisation
from pymc_ms.inference._result import Mode
from pymc_ms.inference.search._coordinates import prior_coordinates
from pymc_ms.inference.search._laplace import Laplace
from pymc_ms.inference.search._local import Optimum
from pymc_ms.inference.search._modes import find_optima
from pymc_ms.inference.search._optimise import RIVAL, list_modes
from pymc_ms.inference.search._shape_scale import ShapeScale
from pymc_ms.inference.search._whitened import Whitened
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.priors._priors import Priors

_STARTS, _DRAWS = 4, 120
#: The nodes of missing numbers are chosen across this many draws.
_NODE_DRAWS = 8
#: A rule is chosen across this many draws, to this fraction of ``tol``.
_RULE_DRAWS, RULE_FRACTION = 12, 0.5
#: A posterior has longer tails than its normal approximation.
_WIDTH = 1.25
#: How far random effects, and tensors that differ by subject, are taken to move a parameter.
_UNKNOWN_SPREAD = 0.5


class Pilot(NamedTuple):
    """What the search found."""

    parameterisation: Parameterisation
    #: The searched coefficients at the best mode, and that optimum if there is any.
    estimates: NDArray
    optimum: Optimum | None
    #: Draws of all the coefficients from a widened Laplace approximation, with random effects and
    #: tensors at guesses; and a root of the searched coefficients' covariance there.
    draws: NDArray
    root: NDArray
    modes: list[Mode]
    #: The estimates at the modes that rival the best.
    rivals: list[NDArray]

    def setup(self, rule: Packed) -> Setup:
        """For a PyMC model that integrates by this rule."""
        return Setup(self.parameterisation, rule, self.estimates)

    def rule(self, objective: LocalObjective) -> Packed:
        """One that should meet ``tol`` across the posterior."""
        design, rng = objective.design, np.random.default_rng(0)
        tensors = [part.slot for part in design.parts if part.tensor]
        points = [design.parameters(draw) for draw in self.plausible(objective, _RULE_DRAWS)]
        units = objective.study.scaling.slot_units()[tensors]
        for point in points:
            point[:, tensors] += rng.normal(0, _UNKNOWN_SPREAD / 2, len(tensors)) * units
        return objective.choose_rule_across(
            points, RULE_FRACTION / (3 if tensors else 1)
        ).quadrature

    def plausible(self, objective: LocalObjective, size: int) -> NDArray:
        """Some of the draws that a chain could reach, or else the mode.

        Off a curved ridge a draw can lie a hundred log units down, where no chain goes, and where
        the integrals may need fifty times the work.
        """
        n_searched, found = len(self.estimates), []
        for draw in self.draws if self.optimum is not None and not objective.is_exact else ():
            assert self.optimum is not None
            if objective.pointwise(draw[:n_searched], self.optimum.rule).sum() > self.floor:
                found.append(draw)
            if len(found) == size:
                break
        return np.array(found or [np.r_[self.estimates, self.draws[0, n_searched:]]])

    @property
    def floor(self) -> float:
        """The lowest log-likelihood that is plausible."""
        assert self.optimum is not None
        return self.optimum.loglik - _WIDTH**2 * chdtri(len(self.estimates), 1e-3) / 2


def run_pilot(
    objective: LocalObjective, priors: Priors, progressbar: object
) -> tuple[LocalObjective, Pilot]:
    """The likelihood in the form that chains take, and what the search found."""
    check_frailties(objective.study.panel, [group.column for group in objective.design.groups])
    pilot = _search(objective, priors, progressbar)
    held = (
        objective.held(pilot.plausible(objective, _NODE_DRAWS))
        if objective.design.imputer
        else objective
    )
    if pilot.optimum is None:
        return held, pilot
    rule = pilot.optimum.rule if held is objective else held.choose_rule(pilot.estimates).quadrature
    design, groups = held.design, {}
    for group, codes, values in zip(
        design.groups, design.group_codes, design.group_values, strict=True
    ):
        slopes = held.terms(design.parameters(pilot.estimates), rule).gradient[:, group.slots]
        squares = (slopes.sum(axis=1) * values) ** 2 * held.weights[held.subject]
        groups[group.block.name] = np.bincount(codes + 1, squares, len(group.levels) + 1)[1:]
    parameterisation = pilot.parameterisation._replace(groups=groups)
    return held, pilot._replace(
        parameterisation=parameterisation, optimum=pilot.optimum._replace(rule=rule)
    )


def _search(objective: LocalObjective, priors: Priors, progressbar: object) -> Pilot:
    """With random effects at 0, and hyperparameters and smoothings at typical values."""
    rng, design = np.random.default_rng(0), objective.study.design
    if not design.n_searched:
        nothing, usual = np.empty(0), Parameterisation.default(objective.study.scaling)
        return Pilot(usual, nothing, None, nothing[None], np.empty((0, 0)), [], [])
    coordinates = prior_coordinates(objective.study, priors)
    found = find_optima(objective, coordinates, None, _STARTS, rng, progressbar)
    best = found[0].optimum
    laplace = Laplace(best, coordinates)
    splines = {}
    for spline in design.splines:
        root = laplace.root()[spline.block.indices]
        covariance = root @ root.T + 1e-10 * np.eye(len(root))
        splines[spline.block.name] = covariance, coordinates.log_smoothing(spline.log_smoothing)
    estimates = coordinates.coefficients(best.point)
    ridges = ShapeScale(design, coordinates).ridges(objective.study.scaling, estimates)
    parameterisation = coordinates.parameterisation.around(
        best.point, np.clip(laplace.sd, 1e-8, 1.0)
    )
    parameterisation = parameterisation._replace(splines=splines, ridges=ridges)

    whitened = Whitened(design, coordinates, best, objective.has_cycles)
    points = _WIDTH * rng.standard_normal((_DRAWS, whitened.size))
    effects = rng.normal(0, _UNKNOWN_SPREAD, (_DRAWS, len(design.names) - whitened.size))
    for group in design.groups:
        unit = objective.units[group.slots[0]] / np.sqrt(
            np.mean(group.values(design.covariates) ** 2)
        )
        effects[:, group.block.indices - whitened.size] *= unit
    draws = np.hstack([[whitened.coefficients(point) for point in points], effects])
    modes = list_modes(objective.study, coordinates, found)
    pairs = zip(modes[1:], found[1:], strict=True)
    rivals = [
        mode.estimates.to_numpy() for mode, f in pairs if f.optimum.value > best.value - RIVAL
    ]
    return Pilot(parameterisation, estimates, best, draws, whitened.slopes(), modes, rivals)
