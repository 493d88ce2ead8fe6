"""The priors of random effects' standard deviations and correlations."""

from typing import Any

import pymc as pm

from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import CORRELATION, OUTCOME, SD
from pymc_ms.priors._given import checked
from pymc_ms.priors._priors import Priors

#: Of the default priors: a half-normal one in units, and a normal one that is cut off at ±1.
SPREAD_SCALE = 0.5
#: Groups may explain most of an outcome's spread, which is two of its units.
_OUTCOME_SCALE = 2.0


def default_scale(study: Study, block: Block) -> float:
    """Of the default prior of one such coefficient."""
    is_outcome = any((own.slot, own.role) == (block.slot, OUTCOME) for own in study.design.parts)
    return (_OUTCOME_SCALE if is_outcome else SPREAD_SCALE) * study.scaling.spread_unit(block)


def default_spread(study: Study, block: Block) -> Any:
    """The default prior of one such coefficient."""
    if block.role == SD:
        return pm.HalfNormal.dist(default_scale(study, block))
    return pm.TruncatedNormal.dist(0.0, SPREAD_SCALE, lower=-1.0, upper=1.0)


def for_marginal(study: Study, marginal: Study, priors: Priors) -> Priors:
    """The same priors, on the coefficients of `Study.marginal`."""
    names, position = study.design.names, marginal.design.position
    given = {position(names[index]): prior for index, prior in priors.given.items()}
    for block in marginal.design.blocks:
        if block.role in (SD, CORRELATION) and block.terms and block.indices[0] not in given:
            default = checked(default_spread(marginal, block), block.name, block.name)
            given[int(block.indices[0])] = default
    return priors._replace(given=given)
