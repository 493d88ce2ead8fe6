"""Refusing a model that a way of fitting cannot take."""

from pymc_ms.design._design import Design
from pymc_ms.errors import ModelError


def require_coefficients(design: Design, one_level: bool = False) -> None:
    """Some must be free; and with ``one_level``, none may be a random effect."""
    if one_level and design.groups:
        raise ModelError(
            f"{design.groups[0].block.name} is a random effect. Maximising over the groups' "
            "effects would not give the likelihood's maximum, so use sample(); or put "
            f"C({design.groups[0].column}) in the formula as a fixed effect."
        )
    if not design.n_searched:
        raise ModelError(
            "Every parameter is fixed, so there is nothing to fit. Give a formula in place "
            "of a number, or use the model as it is with loglik({}) or at({})."
        )
