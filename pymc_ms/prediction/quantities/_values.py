"""Expected numbers of moves, and expected costs or quality-adjusted years."""

import zlib
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike, NDArray
from pymc.pytensorf import compile as compile_function
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ms._docstrings import documented
from pymc_ms._messages import listing, show
from pymc_ms.design._options import as_mapping, state_of
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.prediction._closed_forms import product
from pymc_ms.prediction._estimand import Draw, Function, read_number
from pymc_ms.prediction._expectation import expectation
from pymc_ms.prediction._prediction import Prediction, predicted
from pymc_ms.prediction._request import Changes, FirstState, Profiles, Request, Standardize
from pymc_ms.priors._elicit import Between, Natural, as_dist

Worth: TypeAlias = float | TensorVariable | Between | Natural
#: The draws of an uncertain value. Their mean stands for it at the estimates.
_DRAWS = 200_000


@documented
def entries(
    fitted: Fitted,
    horizon: ArrayLike,
    profiles: Profiles = None,
    *,
    discount: float = 0.0,
    start: ArrayLike | None = None,
    state: FirstState = None,
    duration: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
    draws: int | None = 1000,
) -> Prediction:
    """The expected number of entries into each state after the start, such as admissions.

    Parameters
    ----------
    $horizon
    $profiles
    $discount
    $start
    $state
    $duration
    $since_start
    $advance
    $scenario
    $draws

    Returns
    -------
    Prediction
        With the dims ``profile`` and ``state``.

    Examples
    --------
    $example_fit
    >>> fit.entries(10, {"ihd": [1]}).estimate.values.round(2)
    array([[0.  , 0.54, 0.58]])
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    request = request.under(standardize, changes, bootstrap)
    graph, whole = (
        fitted.study.graph,
        expectation(fitted, horizon, request, discount, counts_moves=True),
    )
    size = len(graph.labels)
    inward = [
        [size + e for e, (_, to) in enumerate(graph.edges) if to == own] for own in range(size)
    ]

    def by_state(values: NDArray) -> NDArray:
        return np.stack([values[..., own].sum(axis=-1) for own in inward], axis=-1)

    coords = whole.coords | {"state": graph.labels}
    return predicted(fitted, whole.then("entries", coords, by_state, "positive"), draws)


@documented
def expected_value(
    fitted: Fitted,
    horizon: ArrayLike,
    profiles: Profiles = None,
    *,
    per_time: Mapping[Hashable, Worth] | None = None,
    per_move: Mapping[tuple[Hashable, Hashable], Worth] | None = None,
    discount: float = 0.0,
    start: ArrayLike | None = None,
    state: FirstState = None,
    duration: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
    draws: int | None = 1000,
) -> Prediction:
    """Expected costs or quality-adjusted years, from the start to ``horizon``.

    A value is a number or a prior: a ``pm.X.dist(...)``, a PreliZ distribution, or `between`, which
    is normal here. A prior is drawn once for each of the fit's draws, and is the same for all
    profiles. One object that is given twice is one draw. At the estimates its mean is used.

    Parameters
    ----------
    $horizon
    $profiles
    per_time
        ``{state: value}`` for each unit of time there. A state that is not listed has 0.
    per_move
        ``{(from, to): value}`` for each such move.
    $discount
    $start
    $state
    $duration
    $since_start
    $advance
    $scenario
    $draws

    Returns
    -------
    Prediction
        With the dim ``profile``.

    Examples
    --------
    $example_fit
    >>> quality = {"well": 0.9, "ill": ms.between(0.5, 0.7)}
    >>> fit.expected_value(10, {"ihd": [0, 1]}, per_time=quality).estimate.values.round(1)
    array([6.5, 5.7])
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    request = request.under(standardize, changes, bootstrap)
    graph, given = fitted.study.graph, {}
    for label, value in as_mapping(per_time, "per_time=", "{'ill': 0.7}").items():
        given[state_of(label, graph, "per_time=")] = f"per_time[{show(label)}]", value
    for pair, value in as_mapping(per_move, "per_move=", "{('well', 'ill'): 500}").items():
        if pair not in graph.pairs:
            raise ModelError(
                f"{pair!r} in per_move= is no transition. Those are {listing(graph.pairs)}."
            )
        given[len(graph.labels) + graph.pairs.index(pair)] = f"per_move[{pair!r}]", value
    if not given:
        raise ModelError("There is nothing to add up. Give per_time=, per_move=, or both.")
    shared: dict[int, NDArray] = {}
    for name, value in (given[column] for column in sorted(given)):
        if id(value) not in shared:
            shared[id(value)] = _draws_of(value, name)
    worths = [shared[id(value)] for _, value in given.values()]
    means = np.array([own.mean() for own in worths])
    whole = expectation(fitted, horizon, request, discount, counts_moves=bool(per_move))

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
        inner = whole.prepare(points, accuracy)

        def evaluate(point: Draw) -> NDArray:
            seed = point[1]
            values = means if seed is None else np.array([own[seed % len(own)] for own in worths])
            return product(inner(point)[..., list(given)], values).sum(axis=-1)

        return evaluate

    is_random = whole.is_random or any(len(own) > 1 for own in worths)
    estimand = whole._replace(
        name="expected value", prepare=prepare, scale="any", is_random=is_random
    )
    return predicted(fitted, estimand, draws)


def _draws_of(value: Any, name: str) -> NDArray:
    """The same prior in the same place has the same draws in every call, so that calls combine."""
    if isinstance(value, Real):
        return np.array([read_number(value, name)])
    if isinstance(value, Between):
        value = as_dist(value, np.asarray, name, "finite")
    value = value.dist if isinstance(value, Natural) else value
    value = value.to_pymc() if hasattr(value, "to_pymc") else value
    if not isinstance(value, TensorVariable) or value.ndim or value.owner is None:
        raise ModelError(
            f"{name} takes a number, or one prior such as pm.Gamma.dist(4, 0.01); got {value!r}."
        )
    numbers = [str(own.data) for own in ancestors([value]) if isinstance(own, Constant)]
    seed = zlib.crc32(repr((name, value.owner.op.name, numbers)).encode())
    many = pm.distributions.shape_utils.change_dist_size(value, (_DRAWS,))
    return compile_function([], many, mode="FAST_COMPILE", random_seed=seed)().astype(float)
