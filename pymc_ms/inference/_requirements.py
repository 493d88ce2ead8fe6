"""Refusing a model that a way of fitting cannot take."""

from pymc_ms.design._design import Design
from pymc_ms.errors import ModelError


def require_coefficients(design: Design) -> None:
    """Some must be free."""
    if not design.n_searched:
        raise ModelError(
            "Every parameter is fixed, so there is nothing to fit. Give a formula in place "
            "of a number, or use the model as it is with loglik({}) or at({})."
        )
