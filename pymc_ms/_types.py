"""Names for the types in public signatures."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from arviz import InferenceData
    from distributed import Client

Seed: TypeAlias = int | np.random.Generator | None
Workers: TypeAlias = Union[Executor, "Client", None]
#: What ArviZ 0 and ArviZ 1 hold draws in.
Draws: TypeAlias = Union["InferenceData", xr.DataTree]
#: One axes, or one for each panel of a figure.
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
#: By state: a formula or a probability, for all the next states or for each.
Branching: TypeAlias = Mapping[Hashable, str | float | Mapping[Hashable, str | float]] | None
#: By (true, seen): a formula or a probability.
Misclassification: TypeAlias = Mapping[tuple[Hashable, Hashable], str | float] | None
Initial: TypeAlias = Mapping[Hashable, str | float] | Sequence[float] | pd.Series | str | None
#: By state: a formula, or a fixed rate.
VisitRates: TypeAlias = Mapping[Hashable, str | float] | None
Visits: TypeAlias = pd.DataFrame | ArrayLike
