"""Fits at given values, for tests of predictions."""

import pymc_ms as ms

from support import frame_of


def at(transitions, values=None, **options):
    """On one subject, who is followed from 0 to 3."""
    (first, second), *_ = transitions
    panel = ms.Panel(frame_of([(0, first), (3, second)]))
    return ms.Model(transitions, panel, **options).at({} if values is None else values)
