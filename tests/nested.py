"""A semi-Markov likelihood as nested integrals. Nothing here uses the package."""

import numpy as np
from scipy import special, stats

# Gauss–Legendre, through a map that takes powers out of both ends.
_Y, _W = special.roots_sh_legendre(44)
_NODES, _WEIGHTS = stats.beta(5, 5).cdf(_Y), _W * stats.beta(5, 5).pdf(_Y)


def probability(rows, density, survival, edges, kinks=lambda entry, rows: (), state=0, entry=0.0):
    """Of rows (time, state) after ``state`` was entered. States with no exit are seen exactly.

    ``density(a, b, entry, time)`` is that of a move, and ``survival(a, entry, time)`` of none.
    """
    later = [(time, seen) for time, seen in rows if time > entry]
    (end, last), exits = later[-1], [b for a, b in edges if a == state]
    low = max([entry, *(time for time, seen in later if seen == state)])
    if last == state:
        return survival(state, entry, end) * all(seen == state for _, seen in later)
    high = min(time for time, seen in later if seen != state)
    total = 0.0
    for target in exits if low < high else ():
        if all(a != target for a, _ in edges):
            total += density(state, target, entry, end) if (target, high) == (last, end) else 0.0
            continue
        cuts = sorted({low, high, *(time for time in kinks(entry, later) if low < time < high)})
        for a, b in zip(cuts, cuts[1:], strict=False):
            for time, weight in zip(a + (b - a) * _NODES, (b - a) * _WEIGHTS, strict=True):
                if a < time < b:
                    rest = probability(rows, density, survival, edges, kinks, target, time)
                    total += weight * density(state, target, entry, time) * rest
    return total


def competing(laws):
    """`probability`'s two functions, from ``laws[edge](entry, time)``, which gives (H, h)."""

    def survival(state, entry, time):
        return np.exp(-sum(law(entry, time)[0] for (a, _), law in laws.items() if a == state))

    return lambda a, b, s, t: laws[a, b](s, t)[1] * survival(a, s, t), survival


def embedded(laws, shares):
    """The same in embedded-chain form, with each edge's jump probability."""

    def mass(edge, entry, time):
        return shares[edge] * np.exp(-laws[edge](entry, time)[0])

    return (
        lambda a, b, s, t: laws[a, b](s, t)[1] * mass((a, b), s, t),
        lambda state, s, t: sum(mass(edge, s, t) for edge in laws if edge[0] == state),
    )


def weibull(shape, scale):
    return lambda s, t: (
        ((t - s) / scale) ** shape,
        shape / scale * ((t - s) / scale) ** (shape - 1),
    )
