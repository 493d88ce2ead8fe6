"""Put every question of one study to the package, and list the faults in its answers."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from simulated_studies import data_checks, latent, observation, predictions, stays
from simulated_studies.analysis import Analysis
from simulated_studies.generator import Study

import pymc_ms as ms

GROUPS = [*predictions.ALL, *stays.ALL, *data_checks.ALL, *latent.ALL]
# Each study puts a fraction of its questions again, to one of these twins of its fit.
TWINS = ["saved", "saved without data", "relabelled"]
AGAIN = 0.5
# Every subject of a study with delayed entry enters late, so these are true of it.
DOUBTFUL_STARTS = ["no subject entered the study until", "is set to 0 at start="]


def heard(call, *arguments):
    """The result of a call, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments), [f"{w.category.__name__}: {w.message}" for w in caught]


def promised(study):
    """Parts of the messages that the docs promise when this study's model is made."""
    o = study.options
    if o.origin == "staggered" or (o.origin == "none" and (o.first != "same" or study.zero)):
        yield "first recorded state at its first row"


def twin_of(analysis, kind):
    if kind == "relabelled":
        return Analysis(analysis.study, analysis.rows, disguised=True)
    with tempfile.TemporaryDirectory() as folder:
        analysis.fit.save(Path(folder) / "fit.nc", data=kind == "saved")
        return analysis.with_fit(ms.load(Path(folder) / "fit.nc"))


def difference(got, right, limit):
    """Words for the worst miss, or None. Nothing is asked where ``right`` is NaN."""
    got, right, limit = np.broadcast_arrays(got, right, limit)
    with np.errstate(invalid="ignore", divide="ignore"):
        miss = np.nan_to_num(np.abs(got - right) / limit, nan=np.inf, posinf=np.inf)
    miss = np.where((got == right) | np.isnan(right), 0, miss)
    worst = np.unravel_index(miss.argmax(), miss.shape)
    if miss[worst] > 1:
        where = [int(k) for k in worst]
        return f"got {got[worst]:.7g}, right {right[worst]:.7g} ± {limit[worst]:.2g}, at {where}"
    return None


def unpromised(study, said):
    return [text for text in said if not any(part in text for part in promised(study))]


def examine(question, analysis, twin, kind, answers):
    """Yield the faults in the answer to one question, and in the twin's if there is one."""
    got, said = heard(question.ask, analysis)
    said = unpromised(analysis.study, said)
    answers[question.name] = got
    yield difference(got, question.right, question.limit)
    if analysis.study.options.entry == "delayed" and not question.warns:
        said = [text for text in said if not any(part in text for part in DOUBTFUL_STARTS)]
    if said and question.warns is False:
        yield said[0]
    if question.warns and not said:
        yield "no warning"
    if twin and question.twin and not (question.needs_data and kind == "saved without data"):
        again, _ = heard(question.ask, twin)
        # Labels change the order of sums, and perhaps the quadrature. A file changes nothing.
        limit = 2e-5 * np.abs(got) + 1e-6 if kind == "relabelled" else 1e-12 * np.abs(got)
        if kind == "saved without data" and "age" in analysis.study.reads:
            # An advancing term is followed to 1e-7 of its range in the rows, which are gone.
            limit = 1e-6 * np.abs(got) + 1e-9
        miss = difference(again, got, np.nan_to_num(limit, posinf=0))
        yield miss and f"{kind}: {miss}"


def audit(seed, only="", share=1.0, **options):
    """The faults of one study, a line each; and the package's answers, by question.

    ``only`` keeps the questions whose names hold it, and ``share`` a random share of the groups of
    questions. ``options`` override those of the seed. None of them changes the other answers.
    """
    study, kind = Study(seed, **options), TWINS[seed % len(TWINS)]
    rows, faults, answers = observation.observe(study), [], {}

    def attempt(name, call):
        try:
            return call()
        except Exception as error:
            faults.append(" ".join(f"{name}: {type(error).__name__}: {error}".split()))

    def made(name, *call):
        result, said = attempt(name, lambda: heard(*call)) or (None, [])
        faults.extend(f"{name}: {text}" for text in unpromised(study, said))
        return result

    def put(question):
        again = twin if study.random(question.name).random() < AGAIN else None
        for fault in filter(None, examine(question, analysis, again, kind, answers)):
            faults.append(f"{question.name}: {fault}")

    analysis = made("the model", Analysis, study, rows)
    twin = analysis and made(kind, twin_of, analysis, kind)
    for group in GROUPS if analysis else []:
        random = study.random(group.__name__)
        for question in group(study, rows, random) if random.random() < share else []:
            if only in question.name:
                attempt(question.name, partial(put, question))
    return faults, answers
