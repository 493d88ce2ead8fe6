"""Checks of the arguments that many calls share."""

from numbers import Integral

from pymc_ms.errors import ModelError


def check_count(value: object, option: str) -> None:
    """Refuse what is neither None nor a count."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
        raise ModelError(f"{option}= must be a whole number, 1 or more; got {value!r}.")


def check_prob(prob: float) -> float:
    """Refuse what is no probability of an interval."""
    if not 0 < prob < 1:
        raise ModelError(f"prob= must lie between 0 and 1, such as 0.95; got {prob!r}.")
    return prob
