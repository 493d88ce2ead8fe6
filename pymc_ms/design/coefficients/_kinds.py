"""The kinds of coefficient, with what priors, searches and reports need to know of each.

Every block of coefficients has a *role*, such as "shape" or "ratio". `KINDS` gives each role's
traits.

Beyond those, "shape", "spread", "scale" and "rate" are tied to each other by name: in their
starting values and centring, and in the restarts and the coordinates of a search.
"""

from typing import NamedTuple

#: A ``ph=`` block, and the three kinds of log odds: of branching, misreading and a first state.
RATIO, BRANCH, READING, START = "ratio", "branch", "reading", "start"
#: A parameter of an outcome's distribution, and the log rate of prompted visits.
OUTCOME, VISIT = "outcome", "visit"
#: A parameter of the distribution of a covariate that some subjects lack.
IMPUTE = "impute"
#: A spline and its log smoothing.
SPLINE, SMOOTHING = "spline", "smoothing"
#: Random effects, their standard deviations, and their correlations.
EFFECT, SD, CORRELATION = "effect", "sd", "corr"


class Kind(NamedTuple):
    """The traits of a role. The defaults are those of a regression on a scale with no unit."""

    #: The mean of the default prior of the average subject's value, and its starting value.
    centre: float = 0.0
    #: Whether that comes from the crude rates and the follow-up, in place of ``centre``.
    follows_rates: bool = False
    #: The standard deviations of the default priors of that value and of an effect, in units.
    intercept_spread: float = 2.0
    effect_spread: float = 1.0
    #: Whether it is per unit of time, so that its unit is one over the length of follow-up.
    is_per_time: bool = False
    #: Whether it is a vector with labels, and not the terms of a formula.
    is_vector: bool = False
    #: Whether its prior is part of the model. It then takes none of the user's, and is left out
    #: of profile intervals and figures.
    is_latent: bool = False
    #: Whether it is a parameter of such a prior. A wildcard reaches it only by naming its role.
    is_hyperparameter: bool = False
    #: Whether it is a positive number with no link.
    is_positive: bool = False


KINDS = {
    # The parameters of families.
    "rate": Kind(follows_rates=True),
    "scale": Kind(follows_rates=True),
    "shape": Kind(follows_rates=True, intercept_spread=0.5, effect_spread=0.5),
    "spread": Kind(follows_rates=True, intercept_spread=0.75, effect_spread=0.5),
    "tail": Kind(intercept_spread=1.0, effect_spread=0.5),
    "slope": Kind(intercept_spread=1.0, effect_spread=0.5, is_per_time=True),
    "step": Kind(is_vector=True),
    "custom": Kind(),
    SPLINE: Kind(follows_rates=True, is_vector=True, is_latent=True),
    # The options of a model. Before the data are seen, about one reading in nine is wrong.
    RATIO: Kind(),
    BRANCH: Kind(),
    READING: Kind(centre=-2.0, intercept_spread=1.5),
    START: Kind(),
    OUTCOME: Kind(),
    VISIT: Kind(),
    IMPUTE: Kind(),
    # What no search moves, unless it integrates the random effects out.
    SMOOTHING: Kind(is_hyperparameter=True),
    SD: Kind(centre=0.5, intercept_spread=0.5, is_hyperparameter=True, is_positive=True),
    CORRELATION: Kind(intercept_spread=0.5, is_hyperparameter=True),
    EFFECT: Kind(is_latent=True),
}
