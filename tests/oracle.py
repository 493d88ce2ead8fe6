"""Slow likelihoods that share no code with the package: one nested integral for each path."""

import numpy as np
from scipy.special import log_expit, logsumexp


def weibull(shape, scale):
    """A hazard, as a function from log t to (H, log h)."""

    def hazard(log_t):
        z = shape * (log_t - np.log(scale))
        return np.exp(np.minimum(z, 600)), np.log(shape) + z - log_t

    return hazard


def gen_weibull(shape, scale, theta):
    def hazard(log_t):
        z = shape * (log_t - np.log(scale))
        log_base = np.logaddexp(0, z)
        log_h = np.log(shape / theta) + (1 / theta - 1) * log_base + z - log_t
        return np.expm1(np.minimum(log_base / theta, 600)), log_h

    return hazard


class FourStates:
    """The illness-death model well, mild, severe, dead, with an exact time of death.

    Every integral is over a share x of a known length, by the trapezoidal rule after the
    substitution x = expit(sinh u), and entirely in logs.
    """

    def __init__(self, hazards, step=0.06, reach=8.0):
        self.hazards = hazards
        u = np.arange(-reach, reach + step / 2, step)
        self.log_x, self.log_rest = log_expit(np.sinh(u)), log_expit(-np.sinh(u))
        self.log_w = np.log(step * np.cosh(u)) + self.log_x + self.log_rest

    def sojourn(self, state, log_t, then=None):
        out = -sum(h(log_t)[0] for (source, _), h in self.hazards.items() if source == state)
        return out if then is None else out + self.hazards[state, then](log_t)[1]

    def loglik(self, times, states):
        def last(state):
            return max(t for t, s in zip(times, states, strict=True) if s == state)

        def after(time):
            return min(t for t in times if t > time)

        end, final = times[-1], states[-1]
        dies = "dead" if final == "dead" else None
        terms = []
        if set(states) <= {"well", "dead"}:
            terms.append(self.sojourn("well", np.log(end), dies) if end else 0.0)
        if final == "well":
            return terms[0]
        with np.errstate(divide="ignore"):
            left, right = last("well"), after(last("well"))
            width = np.log(right - left)
            onset = np.logaddexp(np.log(left), width + self.log_x)
            mass = width + self.log_w + self.sojourn("well", onset, "mild")
            to_right = width + self.log_rest
            if "severe" not in states:
                stay = np.logaddexp(to_right, np.log(end - right))
                terms.append(logsumexp(mass + self.sojourn("mild", stay, dies)))
            if final != "mild":
                if "mild" in states:
                    low, high = last("mild"), after(last("mild"))
                    lead, span = np.logaddexp(to_right, np.log(low - right)), np.log(high - low)
                    span = np.full(len(lead), span)
                else:
                    high, lead, span = right, np.full(len(mass), -np.inf), to_right
                in_mild = np.logaddexp(lead[:, None], span[:, None] + self.log_x)
                in_severe = np.logaddexp(span[:, None] + self.log_rest, np.log(end - high))
                inner = self.sojourn("mild", in_mild, "severe") + self.log_w
                inner += self.sojourn("severe", in_severe, dies)
                terms.append(logsumexp(inner + (mass + span)[:, None]))
        return logsumexp(terms)


def cav_loglik(frame, values, step=0.12, reach=5.0):
    """The paper's 19-parameter model, with ``values`` in the order of its coefficients."""
    total = 0.0
    for _, rows in frame.groupby("id", sort=False):
        x = np.array([1.0, rows["dage"].iloc[0], rows["ihd"].iloc[0]])
        laws = [np.exp([values[i], values[i + 1 : i + 4] @ x]) for i in (0, 4, 8, 12)]
        hazards = {
            ("well", "mild"): weibull(*laws[0]),
            ("mild", "severe"): weibull(*laws[1]),
            ("severe", "dead"): weibull(*laws[2]),
            ("well", "dead"): gen_weibull(*laws[3], np.exp(values[16])),
            ("mild", "dead"): weibull(*np.exp(values[17:])),
        }
        total += FourStates(hazards, step, reach).loglik(list(rows["years"]), list(rows["state"]))
    return total
