"""The ladder of quadrature levels.

The candidates were picked greedily, from some 600, for the least work on the progressive and the
reversible heart-transplant data, at shapes from 0.09 to 8, and on long chains. They only set the
speed: a subject that none of them suits takes a reference level.
"""

from pymc_ms.kernels._base import Ladder
from pymc_ms.kernels.semi_markov.quadrature._rules import Level

_CANDIDATES = (
    Level(True, 4, 3, (1, 2, 2), 1),
    Level(True, 4, 5, (1, 3, 6), 1, 4),
    Level(True, 8, 4, (1, 3, 3), 1),
    Level(True, 8, 6, (1, 3, 5), 1, 4),
    Level(True, 8, 8, (1, 2, 5), 1, 4),
    Level(True, 12, 10, (1, 2, 4), 2, 4),
    Level(True, 12, 10, (1, 3, 11), 2, 4),
    Level(True, 12, 12, (1, 3, 8), 1, 4),
    Level(True, 12, 12, (1, 3, 16), 3, 4),
    Level(True, 16, 13, (1, 3, 8), 1, 4),
    Level(True, 20, 12, (1, 3, 16), 3, 4),
    Level(True, 8, 10, (1, 2, 3), 2),
    Level(True, 12, 13, (1, 2, 4), 1),
    Level(True, 16, 16, (1, 2, 4), 2),
    Level(True, 16, 19, (1, 2, 3), 1),
    Level(True, 20, 20, (1, 2, 2), 1),
    Level(True, 20, 15, (1, 3, 24)),
    Level(True, 24, 18, (1, 3, 8), 1),
    Level(True, 24, 18, (1, 3, 16), 3),
    Level(False, 24, 24, (16, 16, 200)),
    Level(True, 32, 24, (1, 2, 3), 1),
    Level(True, 32, 22, (1, 3, 8), 1),
    Level(True, 44, 28, (1, 3, 8), 1),
    Level(False, 44, 36, (14, 14, 50)),
    Level(False, 64, 48, (16, 16, 70)),
    Level(False, 32, 32, (16, 16, 500)),
    Level(True, 48, 32, (1, 2, 4), 1),
    Level(False, 48, 40, (18, 18, 1200)),
)
# Each reference reaches nearer to the ends than the last, so that two which agree also show
# that nothing was cut off there.
_REFERENCES = (
    Level(True, 20, 14, (2, 3, 10), 2),
    Level(True, 28, 22, (2, 4, 18), 3),
    Level(False, 52, 42, (20, 20, 1000)),
    Level(False, 76, 60, (24, 24, 2000)),
    Level(False, 108, 88, (28, 28, 4000)),
    Level(False, 156, 128, (32, 32, 6000)),
    Level(False, 232, 188, (36, 36, 8000)),
    Level(False, 340, 280, (40, 40, 10000)),
    Level(False, 500, 400, (44, 44, 12000)),
)
_COARSE_REFERENCES = (
    Level(True, 8, 6, (1, 2, 6), 1),
    Level(True, 12, 9, (1, 3, 11), 3),
    _REFERENCES[1],
    *_REFERENCES[2:4],
)

#: Cheapest first.
LEVELS = sorted(
    {*_CANDIDATES, *_REFERENCES, *_COARSE_REFERENCES},
    key=lambda level: ((level.n_nodes + level.extra / 2) * (level.n_inner + 6), level),
)
LADDER = Ladder(
    len(LEVELS),
    [LEVELS.index(level) for level in _REFERENCES],
    [LEVELS.index(level) for level in _COARSE_REFERENCES],
    steady=[index for index, level in enumerate(LEVELS) if not level.is_gauss],
)
