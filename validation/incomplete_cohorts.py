"""Bias and coverage with missing covariates, survey designs and random effects.

Each study sets the analysis that the package offers beside the one that ignores the matter.
"""

import sys
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

import pymc_ms as ms

from incomplete import EDGES, TRUTH, cohort
from measuring import heading, line
from running import replicates

TERMS = [f"0->1.log_rate[{term}]" for term in ("Intercept", "smoker", "bmi")]


def summary(rows, panel=None, random=("", "", ""), **options):
    families = [ms.Exponential(f"smoker + bmi{own}") for own in random]
    data = ms.Panel(rows, exact=[2], **panel or {})
    model = ms.Model(dict(zip(EDGES, families, strict=True)), data, **options)
    return model.fit_ml(starts=1, progressbar=False).summary()


def missing(column, rng):
    """About 30% lack it: mostly those who died, as when records are lost."""
    rows = cohort(600, rng)
    lacks = rng.random(600)[rows["subject"]] < np.where(rows["died"], 0.5, 0.08)
    rows[column] = rows[column].mask(lacks)
    return summary(rows[~lacks]), summary(rows, impute={column: "z"}), {}


@cache
def census():
    """The maximum in a cohort so large that it is the population's own."""
    rows = cohort(200_000, np.random.default_rng(0), centres=0.4, n_centres=200_000)
    return summary(rows)["estimate"][TERMS].to_dict()


def survey(rng):
    """Those who die are sampled three times as often, in 60 clusters that differ."""
    rows = cohort(3000, rng, centres=0.4, n_centres=60)
    rows = rows.assign(w=np.where(rows["died"], 2, 6), region=rows["centre"] % 4)
    rows = rows[rng.random(3000)[rows["subject"]] < 1 / rows["w"]]
    design = {"sampling_weights": "w", "cluster": "centre", "strata": "region"}
    return summary(rows, {"weights": "w"}), summary(rows, design), census()


def centres(rng):
    rows, sd = cohort(900, rng, centres=0.5), {"0->1.log_rate|centre.sd[Intercept]": 0.5}
    return summary(rows), summary(rows, random=(" + (1 | centre)", "", "")), sd


def frailty(rng):
    rows, sd = cohort(600, rng, frailty=0.7), {"0->1.log_rate|subject.sd[Intercept]": 0.7}
    return summary(rows), summary(rows, random=[" + (1 | subject)"] * 3), sd


STUDIES = {
    "smoker missing": partial(missing, "smoker"),
    "bmi missing": partial(missing, "bmi"),
    "survey": survey,
    "30 centres": centres,
    "frailty": frailty,
}


def errors(name, seed):
    """By analysis: each estimate's error, and whether its interval covers."""
    with warnings.catch_warnings(action="ignore", category=ms.FitWarning):
        *tables, others = STUDIES[name](np.random.default_rng(seed))
    truth, found = pd.Series(dict(zip(TERMS, TRUTH[0], strict=True)) | others), []
    for table in (own.reindex(truth.index) for own in tables):
        covers = table["lower"].le(truth) & table["upper"].ge(truth)
        found += [table["estimate"] - truth, covers.where(table["sd"].notna())]
    return pd.concat(found, axis=1, keys=range(4)).astype(float)


def main(size=200):
    heading("study", "0→1", "ignored: bias", "coverage", "modelled: bias", "coverage")
    for study in STUDIES:
        for name, row in (sum(replicates(partial(errors, study), size)) / size).iterrows():
            cells = [f"{value:.0%}" if k % 2 else f"{value:.3f}" for k, value in enumerate(row)]
            term = "sd" if ".sd" in name else name[name.index("[") + 1 : -1]
            line(study, term, *("" if "nan" in cell else cell for cell in cells))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
