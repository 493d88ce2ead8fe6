"""The ladder of quadrature levels.

The candidates were picked greedily, from some 300, for the least work on the heart-transplant
data at shapes from 0.09 to 8 and tolerances from 3e-7 to 5e-5 a subject. They only set the
speed: a subject that none of them suits takes a reference level.
"""

from pymc_ms.likelihood.semi_markov._rules import Level

_CANDIDATES = (
    Level(True, 4, 3, (1, 2, 2)),
    Level(True, 8, 5, (1, 2, 4)),
    Level(True, 12, 6, (1, 3, 6)),
    Level(True, 12, 9, (1, 2, 4)),
    Level(True, 16, 9, (1, 3, 9)),
    Level(True, 16, 12, (1, 3, 6)),
    Level(True, 20, 15, (1, 3, 24)),
    Level(True, 24, 18, (1, 3, 9)),
    Level(False, 24, 24, (16, 16, 200)),
    Level(True, 32, 24, (1, 2, 3)),
    Level(False, 32, 32, (16, 16, 500)),
    Level(True, 48, 32, (1, 2, 4)),
    Level(False, 48, 40, (18, 18, 1200)),
)
# Each reference reaches nearer to the ends than the last, so that two which agree also show
# that nothing was cut off there.
_REFERENCES = (
    Level(False, 36, 28, (16, 16, 400)),
    Level(False, 52, 42, (20, 20, 1000)),
    Level(False, 76, 60, (24, 24, 2000)),
    Level(False, 108, 88, (28, 28, 4000)),
    Level(False, 156, 128, (32, 32, 6000)),
    Level(False, 232, 188, (36, 36, 8000)),
    Level(False, 340, 280, (40, 40, 10000)),
    Level(False, 500, 400, (44, 44, 12000)),
)

LEVELS = _CANDIDATES + _REFERENCES
REFERENCES = range(len(_CANDIDATES), len(LEVELS))
#: The candidates and all but the coarsest references, cheapest first.
BY_COST = sorted(
    [*range(len(_CANDIDATES)), *REFERENCES[2:]],
    key=lambda level: LEVELS[level].n_nodes * LEVELS[level].n_inner,
)
