"""What incomplete cohorts cost: each fit beside the same on complete data, building included."""

import warnings
from functools import partial

import numpy as np

import pymc_ms as ms

from incomplete import EDGES, cohort
from measuring import heading, line, median, once

FAMILIES = {"Markov": ms.Exponential, "Weibull": lambda formula: ms.Weibull(ph=formula)}


def fit(family, rows, formula="smoker + bmi", **options):
    model = ms.Model(dict.fromkeys(EDGES, family(formula)), ms.Panel(rows, exact=[2]), **options)
    return model.fit_ml(progressbar=False)


def main():
    heading("1,000 subjects", "seconds", "complete", "ratio", "target")
    rows = cohort(1000, np.random.default_rng(1))
    frail = cohort(1000, np.random.default_rng(1), frailty=0.7)
    for name, family in FAMILIES.items():
        complete = median(partial(fit, family, rows), 3)
        for column, kind, target in (("smoker", "binary", "2 ×"), ("bmi", "continuous", "6 ×")):
            own = rows.assign(**{column: rows[column].mask(rows["subject"] % 10 < 3)})
            seconds = median(partial(fit, family, own, impute={column: "z"}), 1)
            cells = f"{seconds:.2f}", f"{complete:.2f}", f"{seconds / complete:.1f} ×"
            line(f"{name}, a {kind} covariate 30% missing", *cells, target)
        seconds = once(partial(fit, family, frail, "smoker + bmi + (1 | subject)"))[0]
        line(f"{name}, a frailty by ML", f"{seconds:.1f}", "", "", "30 s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
