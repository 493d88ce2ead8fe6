"""`Partitions`: the rows of a cohort that only a cluster's workers ever hold."""

import re
from collections.abc import Hashable, Mapping, Sequence
from glob import glob
from os import PathLike
from os.path import isfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ms._messages import count, show, suggestion
from pymc_ms.data._frames import check_frame
from pymc_ms.data._rows import PanelData
from pymc_ms.data.hidden._survey import SURVEY_OPTIONS
from pymc_ms.errors import DataError

#: A number with at most this many values in a partition may be used as a category.
_FEW_VALUES, _MOST_COMBINATIONS = 60, 2000


class Partitions(NamedTuple):
    """A Dask DataFrame, and the options of `Panel` that read each of its partitions."""

    frame: Any
    options: Mapping[str, Any]

    def checked(self) -> "Partitions":
        """Itself, if it has the three columns that every panel needs."""
        for option in ("subject", "time", "state"):
            if (name := self.options[option]) is not None and name not in self.frame.columns:
                raise DataError(
                    f"There is no column {show(name)} for {option}=."
                    f"{suggestion(name, self.frame.columns)} If it is the index, call "
                    "reset_index()."
                )
        if given := [option for option in SURVEY_OPTIONS if self.options[option] is not None]:
            raise DataError(
                f"A partitioned panel takes no {given[0]}=. Make a Panel of a pandas frame, which "
                "a Model with client= still fits on the cluster."
            )
        return self

    def __repr__(self) -> str:
        return f"<Panel: {count(self.frame.npartitions, 'partition')}, which workers read>"


def is_dask(frame: object) -> bool:
    """Whether this is a Dask DataFrame, without importing Dask."""
    return type(frame).__module__.startswith("dask") and hasattr(frame, "npartitions")


def is_many_files(path: str | PathLike[str]) -> bool:
    """Whether a path is a folder, or a pattern that is no file's own name."""
    own = Path(path).expanduser()
    return own.is_dir() or ("*" in str(own) and not own.exists())


def read_parquet(path: str | PathLike[str]) -> Any:
    """A Dask DataFrame of some Parquet files. Only their headers are read."""
    try:
        import dask.dataframe  # an optional dependency
    except ImportError:
        raise DataError("Reading many files needs Dask: pip install 'pymc_ms[dask]'.") from None
    try:
        frame = dask.dataframe.read_parquet(str(Path(path).expanduser()))
        is_empty = not len(frame.columns)
    except (OSError, ValueError, IndexError) as error:
        raise DataError(f"{path} cannot be read as Parquet files ({error}).") from None
    if is_empty:
        raise DataError(f"{path} holds no Parquet file. Name one file, or a folder of them.")
    _check_alike(Path(path).expanduser())
    return frame


def _check_alike(path: Path) -> None:
    """Dask reads every file as it reads the first, which may fail far from here, or round."""
    from pyarrow import dataset, types  # Dask's frames need it

    def kind(own: Any) -> str:
        own = own.value_type if types.is_dictionary(own) else own
        return re.sub(r"^(large_)?string.*", "text", re.sub(r"^u?int\d+", "integers", str(own)))

    files = sorted(filter(isfile, glob(str(path), recursive=True)))
    found = str(path) if path.is_dir() else files
    headers = (
        (part.path, {field.name: kind(field.type) for field in part.physical_schema})
        for part in dataset.dataset(found, exclude_invalid_files=True).get_fragments()
    )
    first, kinds = next(headers, ("", {}))
    for file, own in headers:
        for name in sorted({*kinds, *own} - {"__index_level_0__"}):
            pair = kinds.get(name, "missing"), own.get(name, "missing")
            is_widened = pair[0] == "double" and pair[1] in ("integers", "float")
            if pair[0] != pair[1] and pair[1] != "null" and not is_widened:
                raise DataError(
                    f"The column {name!r} is {pair[0]} in {first}, but {pair[1]} in {file}. Write "
                    "all the files with the same columns, of the same types."
                )


def is_sampled(subjects: pd.Series, fraction: float) -> Any:
    """Mask the rows of a random sample of subjects, which depends on their labels alone."""
    hashes = pd.util.hash_array(subjects.to_numpy(), categorize=False)
    return (hashes >> np.uint64(11)) / 2.0**53 < fraction


def covering(
    frame: pd.DataFrame, options: Mapping[str, Any], names: Sequence[Hashable]
) -> pd.DataFrame:
    """The rows of a few subjects, who show every level and extreme of some columns and of time."""
    frame = check_frame(frame).reset_index(drop=True)
    subject, time = options["subject"], frame[options["time"]]
    is_followed = (time < time.groupby(frame[subject], observed=True).transform("max")).fillna(
        False
    )
    keys = [is_followed, ~frame[subject].duplicated()]
    keys += [] if options["state"] is None else [frame[options["state"]]]
    wanted = []
    for name in dict.fromkeys([*names, options["time"]]):
        values = frame[name]
        if values.dtype.kind in "iufmM" and values.notna().any():
            for own in (values, values[is_followed].dropna()):
                wanted += [own.idxmin(), own.idxmax()] if len(own) else []
        if name in names and (values.dtype.kind not in "iufmM" or values.nunique() <= _FEW_VALUES):
            wanted += list(frame.index[~pd.concat([values, is_followed], axis=1).duplicated()])
            keys.append(values)
    wanted += list(frame.index[~pd.concat(keys, axis=1).duplicated()][:_MOST_COMBINATIONS])
    if time.dtype.kind in "iufmM":
        wanted.append(
            (time - time.groupby(frame[subject], observed=True).transform("min")).idxmax()
        )
    return frame[frame[subject].isin(frame.loc[wanted, subject].dropna())]


def panel_of(frame: pd.DataFrame, options: Mapping[str, Any]) -> PanelData:
    """The checked rows of one partition."""
    return PanelData(frame, **options)
