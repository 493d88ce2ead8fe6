"""Expected numbers of moves, and expected costs or quality-adjusted years."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_ms._docstrings import documented
from pymc_ms._messages import listing, show
from pymc_ms.design._options import as_mapping, state_of
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.prediction._closed_forms import product
from pymc_ms.prediction._estimand import Draw, Function
from pymc_ms.prediction._expectation import expectation
from pymc_ms.prediction._prediction import Prediction, predicted
from pymc_ms.prediction._request import Changes, FirstState, Profiles, Request, Standardize
from pymc_ms.prediction._worths import Worth, read_worth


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

    A value is a number or a prior: a ``pm.X.dist(...)`` or arithmetic on such, a PreliZ
    distribution, or `between`, which is normal here. A prior is drawn once for each of the fit's
    draws, and is the same for all profiles. One object is one unknown, in every call on this fit,
    and two objects are independent. At the estimates its mean is used.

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
    read = [read_worth(fitted, value, name) for name, value in given.values()]
    means, worths = np.array([own.mean for own in read]), [own.draws for own in read]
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
