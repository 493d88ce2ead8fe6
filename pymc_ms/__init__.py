"""Multi-state models of panel data, for PyMC.

The names in ``__all__`` are the public interface. Every other module is private.
"""

from pymc_ms import datasets
from pymc_ms._model import Model
from pymc_ms.data._panel import Panel
from pymc_ms.errors import DataError, DataWarning, FitWarning, ModelError
from pymc_ms.families._events import Events
from pymc_ms.families._exponential import Exponential
from pymc_ms.families._gamma import Gamma
from pymc_ms.families._gen_weibull import GenWeibull
from pymc_ms.families._gompertz import Gompertz
from pymc_ms.families._weibull import Weibull
from pymc_ms.inference._fit import Fit

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "DataWarning",
    "Events",
    "Exponential",
    "Fit",
    "FitWarning",
    "Gamma",
    "GenWeibull",
    "Gompertz",
    "Model",
    "ModelError",
    "Panel",
    "Weibull",
    "datasets",
]
