"""Warnings about a start that is probably not what was meant."""

import numpy as np

from pymc_ms._messages import listing, show, warn
from pymc_ms.design._proportional_hazards import times_used
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning
from pymc_ms.prediction._request import Request

#: Less than this share of the time that the data span is too little to remark on.
_SLIGHT = 0.05


def check_start(study: Study, request: Request, states: set[int]) -> None:
    """``states`` are those that the prediction may start in."""
    if request.state is not None:
        _warn_of_earlier_events(study, states)
    if request.start is None:
        _warn_of_time_before_entry(study)
    elif request.duration is None:
        _warn_of_restarted_clock(study, states, float(np.max(request.start)))


def _warn_of_restarted_clock(study: Study, states: set[int], start: float) -> None:
    """On an age scale, start=60 seldom means that a clock which began at birth begins again."""
    graph, latest = study.graph, study.origin_range[1]
    clocked = {
        source
        for (source, _), hazard in zip(graph.edges, study.design.hazards, strict=True)
        if hazard.family.clock == "reset" and not hazard.is_memoryless
    }
    restarted = sorted((states & clocked) - {target for _, target in graph.edges})
    if restarted and _has_delays(study) and start - latest > _SLIGHT * study.exposure.span:
        name = show(graph.labels[restarted[0]])
        warn(
            f"The clock of {name} is set to 0 at start={start:g}, though in the data it always "
            f"begins by {latest:g}. For a subject who has been there since, give state={name} and "
            f"duration={start - latest:g}, or give its hazards clock='forward'. If a new clock is "
            "meant, give that state and duration=0.",
            FitWarning,
        )


def _has_delays(study: Study) -> bool:
    return study.exposure.delay > 0


def _warn_of_time_before_entry(study: Study) -> None:
    """Under delayed entry, the first stretch after the origins may have had nobody at risk."""
    if not (study.has_data and _has_delays(study)):
        return
    histories = study.histories
    since = histories.times - histories.origins[histories.subject_of]
    first = since[histories.starts_gap & ~histories.before_entry].min()
    if first > _SLIGHT * since.max():
        warn(
            f"This starts at the origin, but no subject entered the study until {first:g} after "
            "that, so the first stretch is extrapolated. Give start=: a later time, or the origin "
            "if that is meant. To count from each subject's entry, make that the panel's origin=, "
            "with forward clocks.",
            FitWarning,
        )


def _warn_of_earlier_events(study: Study, starts: set[int]) -> None:
    """A start says when its state was entered, but not when each of its events happened."""
    families, graph = study.specification.families, study.graph
    happened = {
        source: family.event.happened
        for (source, _), family in zip(graph.edges, families, strict=True)
        if family.event and source in starts and len(family.event.happened) > 1
    }
    used = {event for family in families for event in times_used(family).values() if event}
    for state, events in happened.items():
        if unknown := sorted(used & events):
            warn(
                f"This starts in {show(graph.labels[state])}, and takes {listing(unknown)} to have "
                "happened when that state was entered. If that was earlier, give the history as "
                "rows to fit.predict().",
                FitWarning,
            )
