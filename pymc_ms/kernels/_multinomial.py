"""Compiled: a multinomial logit's probability of some of its options.

``options`` holds a pair for each: the slot of its log odds, or NONE for 0; and whether it counts.
A lone pair that ends in `EMISSION` stands for a log density, which its slot holds as it is.
"""

import math

from numpy.typing import NDArray

from pymc_ms._numerics.jit import compiled
from pymc_ms.kernels._packing import NONE

EMISSION = 2


@compiled
def _log_sum(parameters: NDArray, options: NDArray, least: int) -> float:
    total = -math.inf
    for at in range(0, options.size, 2):
        if options[at + 1] >= least:
            logit = 0.0 if options[at] == NONE else parameters[options[at]]
            total = max(total, logit) + math.log1p(math.exp(-abs(total - logit)))
    return total


@compiled
def log_probability(parameters: NDArray, options: NDArray) -> float:
    """The log of the probability."""
    if options[1] == EMISSION:
        return parameters[options[0]]
    return _log_sum(parameters, options, 1) - _log_sum(parameters, options, 0)


@compiled
def pull_back_probability(
    parameters: NDArray, options: NDArray, bar: float, gradient: NDArray
) -> None:
    """Add ``bar`` times the gradient of `log_probability`."""
    if options[1] == EMISSION:
        gradient[options[0]] += bar
        return
    some, every = _log_sum(parameters, options, 1), _log_sum(parameters, options, 0)
    for at in range(0, options.size, 2):
        if options[at] != NONE:
            logit = parameters[options[at]]
            counted = math.exp(logit - some) if options[at + 1] else 0.0
            gradient[options[at]] += bar * (counted - math.exp(logit - every))
