"""Real panel data to try models on.

The files come from the R package msm, under the GPL (version 2 or later). Their source and
licence are beside them, in this folder.
"""

from importlib.resources import files as _files

import pandas as _pd

__all__ = ["cav", "fev", "psor"]


def _read(name: str) -> _pd.DataFrame:
    with _files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return _pd.read_csv(file)


def cav(progressive: bool = False) -> _pd.DataFrame:
    """Cardiac allograft vasculopathy (CAV) in 622 heart-transplant recipients.

    From Papworth Hospital (Sharples et al. 2003, Transplantation 76:679). Angiograms were about
    yearly, and the time of death is exact.

    Parameters
    ----------
    progressive
        Give the 2,398 rows of 556 patients that Aastveit, Cunen and Hjort analyse: those with a
        diagnosis, of patients who never improve. ``dage`` is then standardised over the rows,
        and ``ihd`` marks ischaemic heart disease.

    Returns
    -------
    DataFrame
        ``id``; ``years`` since the transplant; ``state`` (well, mild, severe, dead); ``age``;
        ``dage``, the donor's age; ``sex`` (1 is female); ``pdiag``, the primary diagnosis; and
        ``cumrej``, the rejection episodes so far.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.datasets.cav(progressive=True).shape
    (2398, 9)
    """
    frame = _read("cav").rename(columns={"PTNUM": "id"})
    if progressive:
        frame = frame.dropna(subset="pdiag")
        improves = frame.groupby("id")["state"].diff() < 0
        frame = frame[~frame["id"].isin(frame["id"][improves])]
    frame = frame[["id", "years", "state", "age", "dage", "sex", "pdiag", "cumrej"]]
    frame = frame.assign(state=frame["state"].map({1: "well", 2: "mild", 3: "severe", 4: "dead"}))
    if progressive:
        frame = frame.assign(
            dage=(frame["dage"] - frame["dage"].mean()) / frame["dage"].std(),
            ihd=(frame["pdiag"] == "IHD").astype(int),
        )
    return frame.reset_index(drop=True)


def fev() -> _pd.DataFrame:
    """Lung function in 203 lung-transplant recipients, as a marker of bronchiolitis obliterans.

    From Papworth Hospital (Jackson and Sharples 2002, Stat Med 21:113). The disease itself is never
    seen. The time of death is exact.

    Returns
    -------
    DataFrame
        ``ptnum``; ``days`` since the transplant; ``state`` (alive or dead); ``fev``, the forced
        expiratory volume in one second as a percentage of the patient's baseline, which is missing
        at a death; and ``acute``, whether there was an acute infection or rejection within 14 days.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.datasets.fev().shape
    (5896, 5)
    """
    frame = _read("fev")
    is_death = frame["fev"] == 999
    frame.insert(2, "state", is_death.map({False: "alive", True: "dead"}))
    return frame.assign(fev=frame["fev"].mask(is_death))


def psor() -> _pd.DataFrame:
    """Joint damage in 305 patients of a psoriatic arthritis clinic.

    From Gladman and Farewell 1999, J Rheumatol 26:2409. No move is seen at its exact time.

    Returns
    -------
    DataFrame
        ``ptnum``; ``months``, the time of the visit; ``state`` (1 to 4, by the number of damaged
        joints); ``hieffusn``, whether many joints have effusions; and ``ollwsdrt``, whether the
        sedimentation rate is low, which is missing in some rows.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.datasets.psor().shape
    (806, 5)
    """
    return _read("psor")
