"""Multi-state models of panel data, for PyMC.

The names in ``__all__`` are the public interface. Every other module is private.
"""

import pymc_ms._library_settings as _  # noqa: F401  first, since it imports ArviZ quietly
from pymc_ms.checks._markov import MarkovTest

# isort: split
from pymc_ms import datasets
from pymc_ms._borrow import borrow
from pymc_ms._compare import LikelihoodRatio, compare, likelihood_ratio_test
from pymc_ms._observe import check_integrals, observe
from pymc_ms._pool import pool
from pymc_ms._version import __version__ as __version__
from pymc_ms.checks._results import Check, PearsonTest
from pymc_ms.data._panel import Panel
from pymc_ms.errors import DataError, DataWarning, FitWarning, ModelError
from pymc_ms.families._base import Family
from pymc_ms.families._custom import Custom
from pymc_ms.families._events import Events
from pymc_ms.families._exponential import Exponential
from pymc_ms.families._gamma import Gamma
from pymc_ms.families._gamma_process import GammaProcess
from pymc_ms.families._gen_weibull import GenWeibull
from pymc_ms.families._gompertz import Gompertz
from pymc_ms.families._log_logistic import LogLogistic
from pymc_ms.families._log_normal import LogNormal
from pymc_ms.families._outcome import Outcome
from pymc_ms.families._piecewise import Piecewise
from pymc_ms.families._pspline import PSpline
from pymc_ms.families._weibull import Weibull
from pymc_ms.fit import Fit, load
from pymc_ms.inference._result import Mode
from pymc_ms.model import Model
from pymc_ms.nonparametric._npmle import Npmle, npmle
from pymc_ms.prediction._prediction import Prediction
from pymc_ms.priors._elicit import Between, Natural, between, natural
from pymc_ms.priors.earlier._borrowed import Borrowed
from pymc_ms.simulation._simulate import simulate

__all__ = [
    "Between",
    "Borrowed",
    "Check",
    "Custom",
    "DataError",
    "DataWarning",
    "Events",
    "Exponential",
    "Family",
    "Fit",
    "FitWarning",
    "Gamma",
    "GammaProcess",
    "GenWeibull",
    "Gompertz",
    "LikelihoodRatio",
    "LogLogistic",
    "LogNormal",
    "MarkovTest",
    "Mode",
    "Model",
    "ModelError",
    "Natural",
    "Npmle",
    "Outcome",
    "PSpline",
    "Panel",
    "PearsonTest",
    "Piecewise",
    "Prediction",
    "Weibull",
    "between",
    "borrow",
    "check_integrals",
    "compare",
    "datasets",
    "likelihood_ratio_test",
    "load",
    "natural",
    "npmle",
    "observe",
    "pool",
    "simulate",
]
