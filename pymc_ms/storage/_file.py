"""Writing and reading the file itself."""

import json
import os
import uuid
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_ms.errors import DataError
from pymc_ms.storage._values import from_json, to_json

#: Raise this when an older reader would misread a new file, and go on reading the old ones.
FORMAT = 2
_GROUP = "pymc_ms"


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """netCDF has no objects, and its attributes only text and numbers."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "OT":
            dataset[name] = variable.dims, np.array(variable.values.tolist(), str)
    holders: list[Any] = [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {
            k: v if type(v) in (str, int, float) else json.dumps(to_json(v))
            for k, v in holder.attrs.items()
        }
    return dataset


def write_file(
    path: str | PathLike[str], groups: Mapping[str, xr.Dataset], record: Mapping[str, Any]
) -> None:
    """The file appears whole or not at all."""
    text = json.dumps(
        {key: to_json(value) for key, value in record.items()}, allow_nan=False
    ).encode()
    own = xr.Dataset(
        {"record": ("byte", np.frombuffer(text, np.uint8))}, attrs={"format_version": FORMAT}
    )
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to save in.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        xr.Dataset(attrs={"pymc_ms_format_version": FORMAT}).to_netcdf(partial, engine="h5netcdf")
        for name, group in {**groups, _GROUP: own}.items():
            encoding = {
                key: {"zlib": True, "complevel": 1}
                for key, v in group.data_vars.items()
                if v.dtype.kind in "iuf" and v.size > 500
            }
            _storable(group).to_netcdf(
                partial, "a", group=name, engine="h5netcdf", encoding=encoding
            )
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read_file(path: str | PathLike[str]) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The other groups, and the record."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with xr.open_datatree(
                file, engine="h5netcdf", decode_times=False, decode_timedelta=False
            ) as tree:
                groups = {
                    str(name): node.to_dataset().load() for name, node in tree.children.items()
                }
                versions = [
                    tree.attrs.get("pymc_ms_format_version", 0),
                    groups.get(_GROUP, tree).attrs.get("format_version", 0),
                ]
                version = max(map(int, versions))
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise DataError(
                f"{path} is damaged, cut short, or no saved fit ({error}). Copy or save it again."
            ) from None
    if version > FORMAT:
        raise DataError(
            f"{path} has format {version}, and this pymc_ms reads up to format {FORMAT}. Upgrade "
            "pymc_ms."
        )
    if _GROUP not in groups:
        raise DataError(
            f"{path} was not written by fit.save(). For plain draws, use arviz.from_netcdf."
        )
    try:
        record = json.loads(groups.pop(_GROUP)["record"].to_numpy().tobytes())
        return groups, {key: from_json(value) for key, value in record.items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{path} is damaged: its record cannot be read ({error}). Copy or save it again."
        ) from None
