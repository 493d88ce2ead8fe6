"""A study as a user would give it to the package, with the true values of its coefficients."""

from copy import copy

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit
from simulated_studies.generator import LABELS
from simulated_studies.hazards import UNLOGGED
from simulated_studies.observation import ALIVE, BLANK
from simulated_studies.terms import ARMS

import pymc_ms as ms


def formula(predictor):
    return " + ".join(term.text for term in predictor.terms) or "1"


def family(way, random=""):
    arguments = {
        "clock": way.clock,
        "ph": formula(way.ph) + random if way.ph.effects or random else None,
    }
    if way.family == "PSpline":
        return ms.PSpline(len(way.heights), smoothing=1.0, bounds=way.knots, **arguments)
    for name, part in way.parameters.items():
        number = part.intercept if name in UNLOGGED else np.exp(part.intercept)
        arguments[name] = float(number) if part.fixed else formula(part)
    if way.family == "Piecewise":
        arguments["cuts"] = way.knots
    return getattr(ms, way.family)(**arguments)


def periods(study, rows):
    """The rows that formulas learn from: each first one, and each but the last with a change."""
    subject, changing = rows["subject"], rows[sorted(study.reads & {"age", "dose"})]
    changed = (changing != changing.shift()).any(axis=1) & subject.duplicated(keep="last")
    return rows[~subject.duplicated() | changed]


def coefficients(prefix, predictor, rows, intercept=True):
    """A predictor's named values. A centre that is learnt from ``rows`` moves the intercept."""
    if predictor.fixed:
        return {}
    values = {f"{prefix}[{name}]": b for _, name, b in predictor.effects}
    moved = sum(b * term.centre(rows) for term, _, b in predictor.effects if term.centre)
    return values | ({f"{prefix}[Intercept]": predictor.intercept + moved} if intercept else {})


class Analysis:
    """A study's panel, model and fit. With ``disguised``, labels and the rows' order differ."""

    def __init__(self, study, rows, disguised=False):
        self.study, self.rows, self.disguised = study, rows, disguised
        self.labels = LABELS[(study.options.labels + disguised) % len(LABELS)][: len(study.states)]
        self.panel = self.panel_of(rows)
        self.model = self.model_of(self.panel)
        self.values = self.true_values(study, rows)
        self.fit = self.model.at(self.values)

    def with_fit(self, fit):
        other = copy(self)
        other.fit = fit
        return other

    def named(self, states):
        return [self.labels[state] for state in states]

    def edge(self, way):
        return f"{self.labels[way.source]}->{self.labels[way.target]}"

    def subjects(self, numbers):
        return [f"p{k * 37 % 1009}" if self.disguised else k for k in numbers]

    def profiles(self, people, start):
        """The covariates of ``people`` at ``start``, labelled 0, 1, …"""
        at = people.at(np.full(len(people), start))
        frame = pd.DataFrame(at | {"arm": ARMS[at["arm"]]})
        return frame[::-1].astype({"flag": int}) if self.disguised else frame

    def panel_of(self, rows):
        study, o = self.study, self.study.options
        codes = dict(enumerate(self.labels)) | {ALIVE: "alive", BLANK: None}
        states = pd.Series([codes[state] for state in rows["state"]], rows.index, object)
        frame = rows.assign(subject=self.subjects(rows["subject"]), state=states)
        options = {
            "exact": self.named(study.exact),
            "obstype": "continuous" if o.seen == "watched" else "obstype" if o.prompted else None,
            "state_sets": {"alive": self.named(study.live)} if o.sets else None,
            "origin": {"common": study.zero, "column": "origin"}.get(o.origin),
            "delayed_entry": o.entry != "outcome",
            "verified": "verified" if o.verified else None,
            "weights": "weight" if o.weights else None,
            "missing": "keep" if o.blanks else "raise",
        }
        return ms.Panel(
            frame.sample(frac=1, random_state=0) if self.disguised else frame, **options
        )

    def model_of(self, panel, random="", **options):
        """``random`` is added to the first transition's ``ph=``."""
        study, label = self.study, self.labels
        for way in study.transitions:
            if way.logit and way is not study.exits(way.source)[-1]:
                forks = options.setdefault("branching", {}).setdefault(label[way.source], {})
                forks[label[way.target]] = formula(way.logit)
        for (true, seen), logit in study.misreading.items():
            given = float(expit(logit.intercept)) if logit.fixed else formula(logit)
            options.setdefault("misclassification", {})[label[true], label[seen]] = given
        if study.initial and study.initial.fixed:
            chance = float(expit(study.initial.intercept))
            options["initial"] = {label[0]: 1 - chance, label[1]: chance}
        elif study.initial:
            options["initial"] = {label[1]: formula(study.initial)}
        for state, mean in study.means.items():
            outcome = ms.Outcome(
                pm.Normal, mu=mean.intercept if mean.fixed else formula(mean), sigma=1.0
            )
            options.setdefault("outcomes", {"y": {}})["y"][label[state]] = outcome
        for state, rate in study.visit_rates.items():
            given = float(np.exp(rate.intercept)) if rate.fixed else formula(rate)
            options.setdefault("visit_rates", {})[label[state]] = given
        if study.options.advance and "age" in study.reads:
            options["advance"] = True
        families = {
            (label[way.source], label[way.target]): family(
                way, random * (way is study.transitions[0])
            )
            for way in study.transitions
        }
        return ms.Model(families, panel, **options)

    def true_values(self, study, rows):
        label, values, rows = self.labels, {}, periods(study, rows)
        for way in study.transitions:
            edge = self.edge(way)
            values |= coefficients(f"{edge}.log_hr", way.ph, rows, intercept=False)
            if way.logit and way is not study.exits(way.source)[-1]:
                values |= coefficients(f"{edge}.logit", way.logit, rows)
            if way.family == "PSpline":
                level = way.parameters["rate"].intercept
                values |= {f"{edge}.spline[{j}]": level + h for j, h in enumerate(way.heights)}
                continue
            values |= {f"{edge}.log_step[{j + 1}]": step for j, step in enumerate(way.heights)}
            for name, part in way.parameters.items():
                role = name if name in UNLOGGED else f"log_{name}"
                values |= coefficients(f"{edge}.{role}", part, rows)
        for (true, seen), logit in study.misreading.items():
            values |= coefficients(f"{label[true]}~{label[seen]}.logit", logit, rows)
        for state, mean in study.means.items():
            values |= coefficients(f"{label[state]}~y.mu", mean, rows)
        for state, rate in study.visit_rates.items():
            values |= coefficients(f"{label[state]}.log_visit_rate", rate, rows)
        if study.initial:
            values |= coefficients(f"initial~{label[1]}.logit", study.initial, rows)
        return values
