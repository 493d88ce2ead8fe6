import matplotlib
import pytest
from hypothesis import settings

from pymc_ms.kernels import _choice

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=["markov", "semi_markov"])
def either_kernel(request, monkeypatch):
    """Run a test as it is, and again with Markov models sent to the semi-Markov kernel."""
    if request.param == "semi_markov":
        monkeypatch.setattr(_choice, "is_markov", lambda process: False)
