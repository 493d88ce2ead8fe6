"""Past a stated limit, the refusal comes before the work."""

from itertools import islice, permutations

import pytest

import pymc_ms as ms
from pymc_ms.data import _frames

from weibull_paths import illness_death

FRAME = illness_death(3000, seed=1)


@pytest.mark.parametrize(
    ("edges", "formula", "message"),
    [
        ([(s, s + 1) for s in range(128)], "1", "129 states; the limit is 128"),
        (islice(permutations(range(50), 2), 2001), "1", "the limit is 2,000"),
        ([(0, 1), (1, 2)], " + ".join(["x"] * 3000), "10,000 characters"),
        ([(0, 1), (1, 2)], " * ".join(f"x{i}" for i in range(40)), "2,000 columns"),
        ([(0, 1), (1, 2)], "C(subject)", "3,000 levels"),
    ],
)
def test_models(edges, formula, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model(dict.fromkeys(edges, ms.Exponential(formula)), ms.Panel(FRAME))


def test_rows(monkeypatch):
    monkeypatch.setattr(_frames, "MOST_ROWS", 1000)
    with pytest.raises(ms.DataError, match="the limit is 1,000"):
        ms.Panel(FRAME)
