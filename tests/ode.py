"""A hidden Markov likelihood from SciPy's ODE solver. Nothing here uses the package."""

import numpy as np
from scipy.integrate import solve_ivp


def generator(rates, size):
    matrix = np.zeros((size, size))
    for (a, b), rate in rates.items():
        matrix[a, b] = rate
    return matrix - np.diag(matrix.sum(axis=1))


def advance(vector, rates, start, end, exact=(), kinks=()):
    """``rates(t)`` maps each edge to its hazard. The solver runs in log time."""
    size = len(vector)
    unseen = ~np.isin(np.arange(size), exact) | np.eye(size, dtype=bool)

    def slope(log_time, p):
        return np.exp(log_time) * p @ (generator(rates(np.exp(log_time)), size) * unseen)

    start = start or next(t for t in 10.0 ** -np.arange(300) if t * sum(rates(t).values()) < 1e-15)
    times = np.log([start, *(k for k in kinks if start < k < end), end])
    for span in zip(times, times[1:], strict=False):
        with np.errstate(invalid="ignore"):  # its error estimate is 0/0 where nothing moves
            vector = solve_ivp(slope, span, vector, "DOP853", rtol=1e-12, atol=1e-16, max_step=2).y[
                :, -1
            ]
    return vector


def loglik(rows, rates, vector, exact=(), weights=None, kinks=()):
    """``rows`` are (time, state, x), and ``rates(t, x)`` the hazards.

    ``vector`` is that of the first row. ``weights(state, x)`` gives a later row's, by true state.
    """
    size = len(vector)
    for (start, _, x), (end, state, new_x) in zip(rows, rows[1:], strict=False):
        vector = advance(vector, lambda t, x=x: rates(t, x), start, end, exact, kinks)
        if state in exact:
            vector = vector * (np.arange(size) != state) @ generator(rates(end, x), size)
        vector = vector * (weights(state, new_x) if weights else np.arange(size) == state)
    return np.log(vector.sum())
