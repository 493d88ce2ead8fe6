"""`Custom`: a family from a PyTensor expression or a PyMC distribution."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor import config
from pytensor.gradient import NullTypeGradError
from pytensor.scalar.basic import autocast_float_as

from pymc_ms._messages import listing
from pymc_ms.data._labels import as_labels
from pymc_ms.errors import ModelError
from pymc_ms.families._base import Clock, Family, Parameter, ParameterValue
from pymc_ms.families._custom_code import CustomCode, translate


def _double_constants() -> AbstractContextManager[Any]:
    """PyTensor 2 makes 2.0 a single-precision number, whose root has only seven digits."""
    return autocast_float_as("float64") if config.cast_policy == "custom" else nullcontext()


def _wald_log_survival(variable: Any, t: Any) -> Any:
    """PyMC 5's log-cdf of the Wald distribution does not go with its density, unless mu is 1."""
    mu, lam, shift = variable.owner.inputs[-3:]
    root, normal = pt.sqrt(lam / (t - shift)), pm.Normal.dist()
    main, mirrored = (pm.logcdf(normal, root * (sign - (t - shift) / mu)) for sign in (1, -1))
    return main + pt.log1mexp(2 * lam / mu + mirrored - main)


class Custom(Family):
    """A family that is defined by its cumulative hazard. PyTensor finds the derivatives.

    Parameters
    ----------
    cumulative_hazard
        ``f(t, **params)``, written with PyTensor's elementwise operations. It must be smooth for
        t > 0, increasing, and 0 at 0.
    positive
        The parameters that get a log link, and the coefficients ``log_<name>``.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.
    **params
        For each parameter a formula, or a number that fixes it.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> makeham = ms.Custom(
    ...     lambda t, a, b: a * t + b * t**3, positive=["a", "b"], a="1", b="age"
    ... )
    """

    def __init__(
        self,
        cumulative_hazard: Callable[..., pt.TensorVariable],
        positive: Iterable[str] | None = None,
        *,
        ph: str | None = None,
        clock: Clock = "reset",
        **params: ParameterValue,
    ) -> None:
        logged = [str(name) for name in as_labels(positive)]
        if unknown := [name for name in logged if name not in params]:
            raise ModelError(
                f"Custom: {listing(unknown)} in positive= is not a parameter. Give every parameter "
                f"a formula or a number, as in {unknown[0]}='1'."
            )
        self._parameters = tuple(Parameter(name, "custom", name in logged) for name in params)
        self._label = getattr(cumulative_hazard, "__name__", "function")
        super().__init__(params, ph, clock)
        time, linked = pt.dscalar(), [pt.dscalar() for _ in params]
        natural = [pt.exp(v) if n in logged else v for n, v in zip(params, linked, strict=True)]
        try:
            with _double_constants():
                given = cumulative_hazard(time, **dict(zip(params, natural, strict=True)))
            pair = given if isinstance(given, tuple) else (given, pt.log(pt.grad(given, time)))
            slopes = [pt.grad(row, linked, disconnected_inputs="ignore") for row in pair]
        except (TypeError, ValueError, AttributeError, NotImplementedError, NullTypeGradError) as e:
            raise ModelError(
                f"Custom: cannot evaluate and differentiate {self._label} with t and "
                f"{listing(params)}: {e} Use pytensor.tensor or pm.math, and for a distribution "
                "one that has a log-cdf."
            ) from e
        rows = [*pair, *(row for both in zip(*slopes, strict=True) for row in both)]
        self._data = replace(self._data, custom=CustomCode(*translate(time, linked, rows)))

    @classmethod
    def from_dist(
        cls,
        dist: type[pm.Distribution],
        positive: Iterable[str] | None = None,
        *,
        ph: str | None = None,
        clock: Clock = "reset",
        **params: ParameterValue,
    ) -> "Custom":
        """A family from a PyMC distribution.

        Parameters
        ----------
        dist
            The class of a distribution on t > 0 that has a log-cdf, such as `pm.Wald`.
        positive
            The parameters that get a log link, and the coefficients ``log_<name>``.
        ph
            A formula for proportional hazards (``log_hr``), with no intercept.
        clock
            ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.
        **params
            For each of the distribution's parameters a formula, or a number that fixes it.

        Returns
        -------
        Custom
            The family.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_ms as ms
        >>> wald = ms.Custom.from_dist(pm.Wald, positive=["mu", "lam"], mu="age", lam="1")
        """

        def hazards(t: Any, **values: Any) -> tuple[Any, Any]:
            variable = dist.dist(**values)
            log_survival = (_wald_log_survival if dist is pm.Wald else pm.logccdf)(variable, t)
            return -log_survival, pm.logp(variable, t) - log_survival

        hazards.__name__ = getattr(dist, "__name__", repr(dist))
        return cls(hazards, positive, ph=ph, clock=clock, **params)

    def _settings(self) -> dict[str, Any]:
        positive = [parameter.name for parameter in self._parameters if parameter.positive]
        return {"cumulative_hazard": self._label, "positive": positive}
