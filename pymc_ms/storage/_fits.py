"""From a fit to groups of arrays and a record, and back."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ms._docstrings import documented
from pymc_ms._messages import listing, silenced, warn
from pymc_ms.backend._compat import groups_of, make_idata
from pymc_ms.design._exposure import Exposure
from pymc_ms.design._missing import LeftOut
from pymc_ms.design._study import Study
from pymc_ms.design.formulas._parsing import columns_named
from pymc_ms.errors import DataError, DataWarning, ModelError
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import MAP, POSTERIOR, Mode, Result
from pymc_ms.likelihood._objective import local_objective
from pymc_ms.priors._priors import read_priors
from pymc_ms.report._description import describe
from pymc_ms.storage._file import read_file, write_file
from pymc_ms.storage._learnt import NEEDS_ROWS, read_learnt, unsafe_formulas, write_learnt
from pymc_ms.storage._rows import invent_panel, read_panel, write_panel
from pymc_ms.storage._specification import formulas_in, read_specification, write_specification
from pymc_ms.storage._values import as_tuple, from_json, read_frame, to_json, write_frame

_ROWS, _ESTIMATES, _IMPUTED = "pymc_ms_rows", "pymc_ms_estimates", "pymc_ms_imputations"
_EXPOSURE = ("span", "first_time", "delay", "time_spread", "rates", "events")
_BY_SUBJECT = (
    "log_likelihood",
    "observed_data",
    "constant_data",
    "posterior_predictive",
    "prior_predictive",
)
#: The fields of a `Result` that the record holds as they are, by their keys in the file.
_SCALARS = {key: key for key in ("method", "loglik", "edf", "converged", "quadrature_error")}
_SCALARS["doubts"] = "warnings"


@documented
def save(fitted: Fitted, path: str | PathLike[str], *, data: bool = True) -> None:
    """Write one netCDF file, which `load` and ArviZ open.

    Parameters
    ----------
    path
        The file. An existing one is replaced.
    data
        False leaves out the subjects' rows and log-likelihoods. The loaded fit then predicts for
        profiles and new subjects, but not for the population, and has no checks.

    Examples
    --------
    $example_fit
    >>> fit.save("fit.nc")
    >>> ms.load("fit.nc").estimates.equals(fit.estimates)
    True
    """
    groups, priors = groups_of(fitted.idata), fitted.priors
    if fitted.result.method in (MAP, POSTERIOR) and "prior" not in groups and not priors.saved:
        with suppress(ModelError):  # a flat prior has no draws
            groups["prior"] = to_dataset(fitted.study.design, fitted.prior_draws.to_numpy()[None])
    has_own = (
        priors.saved[1]
        if priors.saved
        else bool(priors.given or priors.quantities or len(priors.joint.mean))
    )
    text = (
        describe(fitted) if data else describe(fitted).replace(repr(fitted.study.panel) + "\n", "")
    )
    notes: dict[str, Any] = {"description": text, "has_priors": has_own}
    if data and fitted.imputations:
        groups[_IMPUTED], columns = write_frame(pd.concat(fitted.imputations))
        notes["imputations"] = len(fitted.imputations), columns
    _write(path, fitted.study, fitted.result, groups, notes, data)


def _write(
    path: str | PathLike[str],
    study: Study,
    result: Result,
    groups: Mapping[str, xr.Dataset],
    notes: Mapping[str, Any],
    data: bool,
) -> None:
    """``groups`` are ArviZ's, and ``notes`` are kept for the caller."""
    specification, groups = write_specification(study, result.estimates), dict(groups)
    is_real, is_invented = data and study.has_data, not (study.has_data or study.sample_of)
    learnt = write_learnt(study.design.covariates.learnt(), is_real)
    if unsafe := unsafe_formulas(specification, learnt):
        warn(
            f"The formula {listing(dict.fromkeys(unsafe))} calls more than loading allows, so "
            "ms.load will refuse this file. Compute that term as a column, and fit again.",
            DataWarning,
        )
    rows, panel = write_panel(study.panel if is_real or is_invented else invent_panel(study))
    record: dict[str, Any] = {
        "specification": specification,
        "panel": panel,
        "notes": notes,
        "without_data": None,
        "learnt": learnt,
    }
    if is_real and (left_out := study.left_out):
        rows = rows.assign(
            left_out=("row", left_out.rows), uncounted=("subject", left_out.subjects)
        )
    if not is_real:
        groups = {name: group for name, group in groups.items() if name not in _BY_SUBJECT}
        record["without_data"] = study.size, as_tuple(study.exposure, _EXPOSURE), {}
        _check_coding(study, result, rows, from_json(to_json(record)))
    tables = {
        name: None if table is None else table.to_dict("list")
        for name, table in [
            ("mixing", result.mixing),
            ("path", result.smoothing_path),
            ("borrowing", result.borrowing),
        ]
    }
    modes = [(mode.loglik, mode.estimates.to_numpy(), mode.starts) for mode in result.modes]
    record["result"] = (
        {key: getattr(result, name) for key, name in _SCALARS.items()}
        | tables
        | {"modes": modes, "pareto_k": result.pareto_k, "freedom": result.freedom}
        | {"basis": result.basis, "remarks": list(result.remarks)}
    )
    arrays: dict[str, Any] = {
        "estimates": ("coefficient", result.estimates),
        "by_quantiles": ("coefficient", result.by_quantiles),
    }
    if result.covariance is not None:
        arrays["covariance"] = ("leading", "other"), result.covariance
    write_file(path, {**groups, _ROWS: rows, _ESTIMATES: xr.Dataset(arrays)}, record)


def _check_coding(
    study: Study, result: Result, rows: xr.Dataset, record: Mapping[str, Any]
) -> None:
    """Invented rows, with what the formulas learnt, must code the real ones as the fit did."""
    try:
        rebuilt = _study_of(rows, record, study, is_own=True)
        parameters = rebuilt.design.on(study.design.covariates.recoded()).parameters
        is_same = np.allclose(
            parameters(result.estimates), study.design.parameters(result.estimates)
        )
    except DataError:
        is_same = False
    if not is_same:
        raise ModelError(NEEDS_ROWS)


def _study_of(
    rows: xr.Dataset,
    record: Mapping[str, Any],
    custom: Any,
    is_own: bool = False,
) -> Study:
    if isinstance(custom, Study):
        labels, markers = custom.graph.labels, custom.specification.signs.markers
        custom = dict(zip(custom.graph.pairs, custom.specification.families, strict=True))
        custom |= {f"{labels[m.state]}~{m.column}": m.outcome for m in markers}
    specification, settled = read_specification(record["specification"], custom)
    with silenced(DataWarning):  # they were given when the model was made
        panel, summary = read_panel(rows, record["panel"]), record["without_data"]
        if summary and settled.advancing is None:  # format 1: only time is known to advance
            time = panel.time_column
            formulas = formulas_in(record["specification"])
            is_used = any(time in columns_named(f, panel.rows.columns).values() for f in formulas)
            settled = settled._replace(advancing={time: 1.0} if is_used else {})
        if "left_out" in rows:
            codes, uncounted = rows["left_out"].to_numpy(), rows["uncounted"].to_numpy()
            settled = settled._replace(left_out=LeftOut(panel, codes, uncounted.astype(bool)))
        settled = settled._replace(learnt=read_learnt(record, is_own))
        if summary:
            values: list[Any] = [np.array(v) if isinstance(v, list) else v for v in summary[1]]
            exposure = Exposure(**dict(zip(_EXPOSURE, values, strict=True)))
            settled = settled._replace(summary=(summary[0], exposure))
        study = Study(specification, panel, settled, is_template=bool(summary))
    if study.design.names != record["specification"]["coefficients"]:
        raise ModelError("The saved coefficients are not those of the saved model.")
    return study


def load_fit(path: str | PathLike[str], custom: Any) -> Fitted:
    """The inverse of `save`. Priors come back as their description."""
    groups, record = read_file(path)
    try:
        if unsafe := unsafe_formulas(record["specification"], record.get("learnt", {})):
            raise DataError(
                f"{path} has the formula {listing(unsafe, 1)}, which could run code, so it is not "
                "loaded. arviz.from_netcdf still opens its draws."
            )
        study = _study_of(groups.pop(_ROWS), record, custom)
        arrays, imputed = groups.pop(_ESTIMATES), groups.pop(_IMPUTED, None)
        saved = record["result"]
        names = pd.Index(study.design.names, name="coefficient")
        result = Result(
            estimates=arrays["estimates"].to_numpy().reshape(len(names)),
            make_idata=partial(make_idata, groups),
            by_quantiles=arrays["by_quantiles"].to_numpy(),
            covariance=arrays["covariance"].to_numpy() if "covariance" in arrays else None,
            modes=[
                Mode(loglik, pd.Series(values, names[: len(values)]), starts)
                for loglik, values, starts in saved["modes"]
            ],
            mixing=saved["mixing"] and pd.DataFrame(saved["mixing"], study.design.names),
            smoothing_path=saved["path"] and pd.DataFrame(saved["path"]),
            borrowing=saved.get("borrowing") and pd.DataFrame(saved["borrowing"]),
            pareto_k=saved.get("pareto_k"),
            basis=saved.get("basis", ""),
            remarks=saved.get("remarks", ()),
            freedom=saved.get("freedom") and np.array(saved["freedom"]),
            **{name: saved[key] for key, name in _SCALARS.items()},
        )
        described = record["notes"]["description"], record["notes"]["has_priors"]
        priors = read_priors(None, study)._replace(saved=described)
        fitted = Fitted(local_objective(study), priors, result)
        if imputed is not None:
            size, columns = record["notes"]["imputations"]
            rows = read_frame(imputed, columns)
            fitted.imputations = [rows.take(own) for own in np.split(np.arange(len(rows)), size)]
        return fitted
    except (DataError, ModelError):
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise DataError(f"{path} is damaged ({error!r}). Copy or save it again.") from None
