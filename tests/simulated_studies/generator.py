"""Seeded random studies: the options of each, its subjects, and its true model.

To add an option, give it a line in `CHOICES`, act on it here or in `observation`, and pass it to
the package in `analysis`. Each option has a random stream of its own, so the others keep their
values. To add a kind of formula, add it to `terms`.
"""

import zlib
from types import SimpleNamespace

import numpy as np
from simulated_studies import simulator
from simulated_studies.hazards import Predictor, Transition, softmax
from simulated_studies.terms import covariate_terms, time_terms

GRAPHS = {
    "survival": [(0, 1)],
    "chain": [(0, 1), (1, 2), (2, 3)],
    "illness-death": [(0, 1), (0, 2), (1, 2)],
    "competing": [(0, 1), (0, 2), (0, 3)],
    "two ends": [(0, 1), (0, 2), (1, 2), (1, 3)],
    "recovery": [(0, 1), (0, 2), (1, 0), (1, 2)],
    "alternating": [(0, 1), (1, 0)],
    "ring": [(0, 1), (1, 2), (2, 0)],
}
CYCLES = ["recovery", "alternating", "ring"]
LABELS = [
    ["well", "ill", "worse", "gone"],
    [1, 2, 3, 4],
    [30, 0, 20, 10],
    ["stage II", "é/ü", "Stage 10", "a+b"],
    ["z", 2, "1 (b)", 0],
]
# A value that is listed twice is twice as likely.
CHOICES = {
    "graph": [*GRAPHS, "illness-death", "illness-death"],
    "labels": range(len(LABELS)),
    "unit": [1.0, 1.0, 5.0, 365.25, 0.02],
    "scale": ["from 0", "from 0", "age"],
    # "none": no origin=. "column": each subject has its own. "staggered": so has each first row.
    "origin": ["none", "none", "common", "common", "column", "staggered"],
    "entry": ["at origin", "delayed", "delayed", "outcome"],
    "clocks": ["markov", "reset", "mixed"],
    "first": ["same", "same", "same", "own", "given", "formula"],
    "seen": ["exact ends", "exact ends", "exact ends", "visits", "watched"],
    "changing": [False, False, True],
    "advancing": [False, True],
    "advance": [False, True],
    "time_terms": [False, True],
    "learnt": [False, True],  # terms that learn something from the data
    "branching": [False, False, False, True],
    "misread": [False, False, True],
    "verified": [False, False, True],
    "sets": [False, False, False, True],
    "blanks": [False, False, False, True],
    "adaptive": [False, True],
    "weights": [False, False, False, True],
    "marker": [False, False, False, True],
    "prompted": [False, False, False, False, True],
    "latent": ["none", "category", "number", "frailty"],
}
FAMILIES = {  # The parameter that sets how fast it is, and ranges for the others.
    "Exponential": ("rate", {}),
    "Weibull": ("scale", {"shape": (0.7, 2.2)}),
    "GenWeibull": ("scale", {"shape": (0.8, 2.0), "theta": (0.7, 2.0)}),
    "Gompertz": ("rate", {"slope": (-0.3, 0.5)}),
    "Gamma": ("rate", {"shape": (0.7, 2.5)}),
    "LogNormal": ("mu", {"sigma": (0.6, 1.3)}),
    "LogLogistic": ("scale", {"shape": (0.9, 2.5)}),
    "GammaProcess": ("rate", {"threshold": (0.5, 3.0)}),
    "Piecewise": ("rate", {}),
    "PSpline": ("rate", {}),
}
SUBJECTS, VISITS = 240, 5
# The kinds of subject, which keep a population's average cheap.
KINDS = {
    "x": np.array([-1, 0.25, 1.5, -1, 1.5, 0.25]),
    "arm": np.array([0, 1, 2, 2, 0, 0]),
    "flag": np.array([True, False, True, False, False, True]),
}


def stream(seed, name):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def pick(random, values):
    return values[random.integers(len(values))]


def options(seed, **given):
    """A study's options, less the combinations that mean nothing."""
    o = SimpleNamespace(**{k: pick(stream(seed, k), v) for k, v in CHOICES.items()} | given)
    sources = {a for a, _ in GRAPHS[o.graph]}
    if o.origin in ("none", "staggered"):
        o.entry = "at origin"
    elif o.first == "own":
        o.first = "same"
    if 1 not in sources:
        o.first = "same"
    if o.seen == "watched":
        o.misread = o.sets = o.blanks = o.adaptive = o.prompted = False
        o.entry = o.entry.replace("outcome", "delayed")
    if o.graph in CYCLES and seed % 8 != 7:
        o.clocks = "markov"  # semi-Markov cycles are slow, so they are few
    o.branching &= o.clocks != "markov" and len(sources) < len(GRAPHS[o.graph])
    o.sets &= len(sources) > 1
    o.verified &= o.misread
    # Age cannot be held from row to row where the path decides when the rows are.
    by_path = o.seen == "watched" or o.entry == "outcome" or o.prompted
    o.advance = o.advancing and (o.advance or by_path)
    o.learnt &= not (o.marker or o.prompted)  # every row then counts in what is learnt
    o.adaptive &= o.blanks or not (o.changing or (o.advancing and not o.advance))
    return o


class Study:
    """A true model and the plan for observing it. States are 0, 1, …, and 0 is the initial one."""

    def __init__(self, seed, **given):
        self.seed, self.options = seed, options(seed, **given)
        o, self.edges = self.options, GRAPHS[self.options.graph]
        self.states = sorted({state for edge in self.edges for state in edge})
        self.live = sorted({source for source, _ in self.edges})
        self.ends = [state for state in self.states if state not in self.live]
        self.exact = self.ends if o.seen == "exact ends" else []
        self.unit, self.zero = o.unit, 10 * o.unit * (o.scale == "age")
        self._plan(stream(seed, "plan"))
        random = stream(seed, "model")
        self.transitions = [self._transition(edge, random) for edge in self.edges]
        self._logits(random)
        self._signs(stream(seed, "signs"))
        parts = [
            part
            for way in self.transitions
            for part in [*way.parameters.values(), way.ph, way.logit]
            if part
        ]
        self.reads = {name for part in parts for name in part.reads}
        # The semi-Markov kernel is slow on cycles, and on hazard ratios that drift within a stay.
        drifting = {"t", "duration", "age"} if o.advance else {"t", "duration"}
        self.slow = o.clocks != "markov" and bool(o.graph in CYCLES or self.reads & drifting)
        self.size = SUBJECTS // 8 if self.slow else SUBJECTS  # how many of them are observed

    def __str__(self):
        chosen = [
            k if v is True else f"{k}={v}" for k, v in vars(self.options).items() if v is not False
        ]
        return ", ".join(chosen)

    def random(self, name):
        return stream(self.seed, name)

    def exits(self, state):
        return [way for way in self.transitions if way.source == state]

    def simulate(self, people, state, start, until, random):
        return simulator.simulate(
            self.transitions, people, state, start, until, self.unit / 4, random
        )

    def first_states(self, people, own, random):
        """A draw of the true first states; ``own`` are those that hold without ``initial=``."""
        if self.initial is None:
            return own
        logit = self.initial(people.at(people.rows[:, 0]))
        return simulator.choose(softmax([0, logit], len(people)), random)

    def reading_probabilities(self, people, t, true):
        """The chance of each reading, at a visit that is not verified."""
        logits = np.where(true[:, None] == np.array(self.states), 0, -np.inf)
        for (state, seen), logit in self.misreading.items():
            logits[:, seen] = np.where(true == state, logit(people.at(t)), logits[:, seen])
        return softmax(logits.T, len(true))

    def _plan(self, random):
        o, n, unit = self.options, SUBJECTS, self.unit
        kind = np.arange(n) % 6
        differ = o.origin in ("column", "staggered")
        self.origins = self.zero + unit * differ * np.array([0, 0.5, 0.25, 0.75, 0, 0.5])[kind]
        gaps = unit * random.uniform(0.5, 1.1, (n, VISITS))
        gaps[:, 0] *= o.entry != "at origin"
        rows, slope = self.origins[:, None] + gaps.cumsum(axis=1), pick(random, [4.0, 5.0]) / unit
        self.people = simulator.People(
            fixed={name: values[kind] for name, values in KINDS.items()},
            rows=rows,
            dose=np.column_stack([kind % 2, random.integers(3, size=(n, VISITS - 1))]).astype(
                float
            ),
            age_at_0=np.array([50, 62, 55, 68, 58, 53])[kind] - slope * self.origins,
            held_until=np.full(n, -np.inf if o.advance else np.inf),
            slope=slope,
        )
        self.own_first = (kind % 3 == 1) * (o.first == "own") * 1
        self.weights = random.integers(1, 3, n) + 3 * (kind == 2) if o.weights else np.ones(n, int)
        # Typical values of everything, by which effects are given a sensible size.
        entry = self.origins + unit * random.uniform(0, 1.5, n)
        self.typical = self.people.at(entry + unit * random.uniform(0, 1.5, n), entry)

    def _effects(self, terms, size, random):
        effects = []
        for term in terms:
            for name, column in term.columns.items():
                spread = column(self.typical).std() or 1
                effects.append(
                    (term, name, pick(random, [-1, 1]) * random.uniform(0.5, 1) * size / spread)
                )
        return effects

    def _predictor(self, typical, chance, size, random, varying=True, grows=False):
        """A predictor whose mean is ``typical``; or with no intercept, if that is None.

        ``varying`` allows covariates that change. ``grows`` allows age under ``advance=True``.
        """
        o, terms = self.options, []
        odds = {
            "x": 0.5,
            "arm": 0.3,
            "flag": 0.3,
            "dose": 1.3 * o.changing * varying,
            "age": 1.3 * (o.advancing and varying and (grows or not o.advance)),
        }
        for name, ways in covariate_terms().items():
            ways = [way for way in ways if o.learnt or not way.learns]
            ways = [way for way in ways if not (o.advance and way.text == "np.log(age)")]
            term = pick(random, [way for way in ways if typical is not None or not way.centre])
            if random.random() < chance * odds[name]:
                terms.append(term)
        predictor = Predictor(0.0, self._effects(terms, size, random))
        if typical is not None:
            predictor.intercept = typical - np.mean(predictor(self.typical))
            predictor.fixed = not terms and random.random() < 0.15
        return predictor

    def _transition(self, edge, random):
        o, unit = self.options, self.unit
        family = pick(random, [*FAMILIES, "Exponential", "Exponential", "Weibull"])
        forward = {
            "markov": family != "Exponential",
            "reset": False,
            "mixed": random.random() < 0.5,
        }[o.clocks]
        proportional = family in ("Exponential", "Gompertz", "Piecewise", "Weibull")
        zero, (speed, others) = self.zero * forward, FAMILIES[family]
        chance = 0.5 * (family != "PSpline")
        parameters = {speed: self._predictor(0.0, chance, 0.3, random, grows=proportional)}
        for name, (low, high) in others.items():
            value = random.uniform(low, high)
            typical, size = (
                (value / unit, 0.2 / (zero + 3 * unit))
                if name == "slope"
                else (np.log(value), 0.12)
            )
            parameters[name] = self._predictor(typical, 0.15, size, random)
        ph = self._predictor(None, 0.25, 0.3, random, grows=True)
        if proportional:  # or they may be collinear
            taken = parameters[speed].reads
            ph.effects = [effect for effect in ph.effects if not effect[0].reads & taken]
        # Without an intercept, a term that is far from 0 would swamp the baseline.
        ph.effects = [e for e in ph.effects if abs(np.mean(Predictor(0, [e])(self.typical))) < 3]
        if o.time_terms and random.random() < 0.5:
            term = pick(random, time_terms(self.zero, unit, o.clocks == "markov"))
            ph.effects += self._effects([term], 0.4 if term.step else 0.15, random)
        way = Transition(*edge, family, "forward" if forward else "reset", parameters, ph)
        if family == "Piecewise":
            way.knots, way.heights = zero + unit * np.array([0.73, 1.9]), random.normal(0, 0.5, 2)
        if family == "PSpline":
            way.knots, way.heights = (zero, zero + 2.5 * unit), random.normal(0, 0.5, 5)
            parameters[speed].fixed = False
        self._set_speed(way, parameters[speed], random.uniform(0.25, 0.7))
        return way

    def _set_speed(self, way, predictor, target):
        """Move an intercept until the cumulative hazard of a typical stay is near ``target``."""
        at, base = self.typical, predictor.intercept
        at = {name: values[:24] for name, values in at.items()}
        sign = -1 if "rate" in way.parameters else 1

        def miss(shift):
            predictor.intercept = base + sign * np.log(self.unit) + shift
            cumulative = way.frozen(at)
            gain = cumulative(at["entry_time"] + 1.5 * self.unit) - cumulative(at["entry_time"])
            return abs(np.log(max(gain.mean(), 1e-300) / target)) + 0.02 * abs(shift)

        miss(min(np.arange(-12, 8, 0.25), key=miss))

    def _hold_still(self, way):
        """Take covariates that change at a row out of a transition under ``branching=``.

        The simulator picks the destination once, at entry. At such a change the package goes on
        with the competing-risks hazards of the new values, which is another model.
        """
        by_row = {"dose"} if self.options.advance else {"dose", "age"}
        for part in [*way.parameters.values(), way.ph, way.logit]:
            before = np.mean(part(self.typical))
            part.effects = [effect for effect in part.effects if not effect[0].reads & by_row]
            if part is not way.ph:
                part.intercept += before - np.mean(part(self.typical))

    def _logits(self, random):
        o = self.options
        forks = [state for state in self.live if len(self.exits(state)) > 1]
        if o.branching:
            *others, last = self.exits(pick(random, forks))
            last.logit = Predictor()
            for way in others:
                way.logit = self._predictor(random.normal(0, 0.5), 0.5, 0.5, random)
                way.logit.fixed = False
            for way in [*others, last]:
                self._hold_still(way)
        self.initial = None
        if o.first in ("given", "formula"):
            self.initial = self._predictor(-0.7, o.first == "formula", 0.5, random, varying=False)
            self.initial.fixed = o.first == "given"
        readable = [state for state in self.states if state not in self.exact]
        pairs = [(0, readable[-1]), (readable[-1], 0)][: random.integers(1, 3)]
        self.misreading = {
            pair: self._predictor(-2.0, 0.4, 0.4, random, varying=False)
            for pair in pairs
            if o.misread and len(readable) > 1
        }

    def _signs(self, random):
        """By live state: a marker's mean (its sd is 1), and the log rate of prompted visits."""
        o = self.options
        self.means, self.visit_rates = (
            {
                state: self._predictor(typical(state), 0.5, 0.3, random, varying=False)
                for state in self.live
                if is_chosen
            }
            for is_chosen, typical in (
                (o.marker, lambda state: 1.2 * state),
                (o.prompted, lambda state: np.log((0.2 + 0.4 * state) / self.unit)),
            )
        )
