"""A user's prior on one coefficient: checking it, and putting it on the coefficient's scale."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval, _default_transform
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.replace import graph_replace
from pytensor.tensor.variable import TensorVariable
from scipy.special import logit

from pymc_ms._messages import show, warn
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import CORRELATION
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.families._outcome import LOG, LOGIT
from pymc_ms.priors._elicit import Between, Natural, as_dist, on_link
from pymc_ms.priors._hyper import Hyperparameters, Standardise, is_random, random_inputs

_UPPER = {LOG: np.inf, LOGIT: 1.0}
_FAR = 1e30


class GivenPrior(NamedTuple):
    """A distribution, and the map from its support to the real line, if any."""

    dist: TensorVariable
    transform: Any
    #: The distribution's parameters that are themselves random.
    inputs: list[Any]
    key: str
    #: `LOG` or `LOGIT`, if the coefficient is that function of what has the distribution.
    link: str = ""

    def bind(self, values: list[Any]) -> "GivenPrior":
        """With these in place of its random parameters."""
        pairs = {old: new.astype(old.dtype) for old, new in zip(self.inputs, values, strict=True)}
        return self._replace(dist=graph_replace(self.dist, pairs)) if pairs else self

    def held(self) -> "GivenPrior":
        """With its random parameters at typical values."""
        return self.bind(Hyperparameters("", held=True).resolve(self.dist, self.inputs, ""))

    def logp(self, value: Any) -> Any:
        """The log density of the coefficient."""
        natural, log_slope = self._unlinked(value)
        return pm.logp(self.dist, natural, warn_rvs=False) + log_slope

    def draw(self, shape: tuple[int, ...] = ()) -> Any:
        """New random coefficients."""
        if _is_truncated(self):  # PyMC 5 has some distribution functions as NaN at infinity
            base, low, high = _untruncated(self.dist)
            return self._linked(
                pm.Truncated.dist(base, max(low, -_FAR), min(high, _FAR), size=shape)
            )
        return self._linked(change_dist_size(self.dist, shape))

    def middle(self) -> Any:
        """A coefficient well inside the support."""
        return self._linked(support_point(self.dist))

    def to_line(self, value: Any) -> Any:
        return self.transform.forward(self._unlinked(value)[0], *self.dist.owner.inputs)

    def from_line(self, value: Any) -> Any:
        return self._linked(self.transform.backward(value, *self.dist.owner.inputs))

    def log_slope(self, value: Any) -> Any:
        """The log derivative of `from_line`."""
        own = self.transform.log_jac_det(value, *self.dist.owner.inputs)
        return own - self._unlinked(self.from_line(value))[1] if self.link else own

    def _linked(self, natural: Any) -> Any:
        if self.link == LOGIT:
            return pt.log(natural) - pt.log1p(-natural)
        return pt.log(natural) if self.link else natural

    def _unlinked(self, value: Any) -> tuple[Any, Any]:
        """On the natural scale, and the log derivative of that."""
        if self.link == LOGIT:
            return pt.sigmoid(value), -pt.softplus(value) - pt.softplus(-value)
        return (pt.exp(value), value) if self.link else (value, 0.0)


def support_of(prior: GivenPrior) -> tuple[float, float]:
    """The lowest and the highest value of its distribution."""
    if prior.transform is None or isinstance(prior.transform, Standardise):
        return -np.inf, np.inf
    held = prior.held()._replace(link="")
    with np.errstate(all="ignore"):
        ends = held.from_line(pt.as_tensor(np.array([-800.0, 800.0]))).eval(mode="FAST_COMPILE")
    return float(ends.min()), float(ends.max())


def read_given(prior: Any, name: str, key: str, block: Block) -> GivenPrior:
    """Any prior that is for one coefficient at a time."""
    parameter, is_intercept = block.name.rpartition(".")[2], name.endswith(f"[{INTERCEPT}]")
    is_logit = parameter == "logit" or parameter.startswith("logit_")
    link = LOGIT if is_logit and is_intercept else LOG * (is_logit or parameter.startswith("log_"))
    if isinstance(prior, Between | Natural) and block.role == "scale" and not link:
        warn(
            f"The prior of {show(name)} is taken on {parameter} itself, which is the log of the "
            "median time, and not on the median. If the median was meant, give the logs of its "
            "limits. A plain pm.Normal.dist gives no warning.",
            FitWarning,
        )
    if isinstance(prior, Between):
        prior = _from_range(prior, name, block, link)
    if isinstance(prior, Natural):
        given = checked(prior.dist, name, key, block.kind.is_positive)
        return _with_link(given, name, block, link) if link else given
    given = checked(prior, name, key, block.kind.is_positive)
    if block.role == CORRELATION and np.abs(support_of(given)).max() > 1:
        raise ModelError(
            f"{show(name)} is a correlation, so its prior must lie between −1 and 1, as "
            "pm.TruncatedNormal.dist(0, 0.3, lower=-1, upper=1) does."
        )
    if link and is_intercept and block.role in ("rate", "scale") and support_of(given)[0] == 0:
        warn(
            f"The prior of {show(name)} is on the log scale, where it rules out every "
            f"{block.role} below 1. If it is meant for the {block.role} itself, write "
            "ms.natural(...) around it.",
            FitWarning,
        )
    return given


def _from_range(prior: Between, name: str, block: Block, link: str) -> Any:
    if block.kind.is_positive:
        return pm.LogNormal.dist(*on_link(prior, np.log, show(name), "positive"))
    if link == LOGIT:
        return as_dist(prior, logit, show(name), "probabilities between 0 and 1")
    return as_dist(prior, np.log if link else np.asarray, show(name), "positive")


def _with_link(prior: GivenPrior, name: str, block: Block, link: str) -> GivenPrior:
    low, high = support_of(prior)
    if block.kind.is_hyperparameter:
        raise ModelError(f"{show(name)} takes ms.between, or a prior on its own log scale.")
    if low < 0 or high > _UPPER[link]:
        raise ModelError(
            f"The prior of {show(name)} reaches from {low:g} to {high:g}, but its natural scale "
            f"only from 0 to {_UPPER[link]:g}. Use a distribution such as "
            f"{'pm.Gamma' if link == LOG else 'pm.Beta'}, or truncate this one."
        )
    is_whole = (low, high) == (0, _UPPER[link])
    return prior._replace(link=link, transform=None if is_whole else prior.transform)


def _from_preliz(prior: Any) -> Any:
    if not hasattr(prior, "to_pymc"):
        return prior
    # It acts otherwise in a model, which a new thread is not in.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(prior.to_pymc).result()


def checked(prior: Any, name: str, key: str, is_positive: bool = False) -> GivenPrior:
    """Of a PyMC or PreliZ distribution, on its own scale."""
    prior = _from_preliz(prior)
    if not isinstance(prior, TensorVariable) or not is_random(prior):
        raise ModelError(
            f"The prior of {show(name)} must be a PyMC distribution such as "
            f"pm.Normal.dist(0, 1), not {prior!r}. To hold a coefficient at a value, use fix=."
        )
    if prior.name:
        raise ModelError(
            f"The prior of {show(name)} is a variable of a PyMC model. Make it with .dist(), as in "
            "pm.Normal.dist(0, 1)."
        )
    inputs = random_inputs(prior)
    if prior.ndim or not prior.dtype.startswith("float") or any(value.ndim for value in inputs):
        raise ModelError(
            f"The prior of {show(name)} must be continuous and for one number. To give several "
            "coefficients the same prior, put * in the key."
        )
    transform = _default_transform(prior.owner.op, prior)
    if is_positive and transform is None:
        raise ModelError(
            f"{show(name)} is a standard deviation, so its prior must be on positive numbers, "
            "such as pm.HalfNormal.dist(0.5)."
        )
    if inputs and isinstance(prior.owner.op, pm.Normal.rv_type):
        transform = Standardise()
    given = GivenPrior(prior, transform, inputs, key)
    return _with_finite_bounds(given) if _is_truncated(given) else given


def _with_finite_bounds(prior: GivenPrior) -> GivenPrior:
    """PyMC keeps an infinite bound in the graph, whose gradient is then NaN unless it is rewritten.

    Its transform also overlooks the bounds of the distribution that is truncated.
    """
    base, low, high = _untruncated(prior.dist)
    ends = support_of(GivenPrior(base, _default_transform(base.owner.op, base), [], ""))
    bounds = [end if np.isfinite(end) else None for end in (max(low, ends[0]), min(high, ends[1]))]
    return prior._replace(transform=Interval(*bounds) if bounds != [None, None] else None)


def _is_truncated(prior: GivenPrior) -> bool:
    return isinstance(prior.dist.owner.op, TruncatedRV) and not prior.inputs


def _untruncated(dist: Any) -> tuple[Any, float, float]:
    """The distribution that is truncated, and the two bounds."""
    *inputs, low, high = dist.owner.inputs
    low, high = (float(bound.eval(mode="FAST_COMPILE")) for bound in (low, high))
    return dist.owner.op.base_rv_op.make_node(*inputs).default_output(), low, high
