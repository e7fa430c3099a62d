"""One row per person, with the times at which things happened, to person-periods."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalsurv._checks import check_flag, show
from causalsurv._typing import Floats, Mask
from causalsurv.data._clock import Clock, Length
from causalsurv.data._periods import (
    Periods,
    as_names,
    assemble,
    check_mapping,
    read_potential_end,
    refuse_no_follow_up,
    refuse_ties,
    warn_of_changes,
)
from causalsurv.data._table import Table
from causalsurv.exceptions import SpecificationError


def from_event_dates(
    data: Any,
    *,
    id_col: Any,
    events: Mapping[Any, Any],
    period_length: Length,
    states: Mapping[Any, Any] | None = None,
    entry_col: Any = None,
    exit_col: Any = None,
    end_col: Any = None,
    time_col: Any = "period",
    duration_col: Any = "duration",
    warn_changes: bool = True,
) -> pd.DataFrame:
    """Turn one row per person, with dates or times, into one row per person and period.

    Follow-up ends at the first event, or else when the person was last seen. A period includes
    its end but not its start. A state is 1 in the periods that start at or after its onset, so
    that no value depends on surviving its own period. Whoever leaves part-way through a period
    without an event has a missing outcome on that last row.

    Parameters
    ----------
    data : DataFrame
        One row per person. Columns not named below are repeated on each of their rows.
    id_col : str
        The person.
    events : dict
        The events that end follow-up. Each new column's name maps to a column of times that is
        missing if the event did not happen, or to a pair ``(time, flag)`` in which a flag of 0
        means that it had not happened by that time.
    period_length : float or timedelta
        In the unit of the times; in days if they are dates.
    states : dict, optional
        0/1 states that stay 1 from their onset, given like `events`.
    entry_col : str, optional
        Each person's time zero, if it is not 0. Dates need it.
    exit_col : str, optional
        When the person was last seen; it may be missing for those with an event. Pairs in
        `events` make it unnecessary.
    end_col : str, optional
        The time at which follow-up would have ended anyway; it is converted to periods.
    time_col, duration_col : str
        Names for the period's number, and for the share of the period that was followed.
    warn_changes : bool, default True
        Warn of onsets that fall inside a period or after the last sighting, and so show late or
        never.

    Returns
    -------
    DataFrame
        The columns that `events`, `states` and `exit_col` name are replaced by the new ones.

    Examples
    --------
    >>> import pandas as pd
    >>> from causalsurv.data import from_event_dates
    >>> people = pd.DataFrame(
    ...     {"id": [1, 2], "days": [25, 14], "died": [1, 0], "surgery_day": [10, None]}
    ... )
    >>> from_event_dates(people, id_col="id", events={"dead": ("days", "died")},
    ...                  states={"operated": "surgery_day"}, period_length=10)
       id  period  duration  dead  operated
    0   1       0       1.0   0.0       0.0
    1   1       1       1.0   0.0       1.0
    2   1       2       0.5   1.0       1.0
    3   2       0       1.0   0.0       0.0
    4   2       1       0.4   NaN       0.0
    """
    check_flag("warn_changes", warn_changes)
    table = Table(data, id_col)
    event_cols = _check_sources("events", events)
    state_cols = _check_sources("states", states) if states else {}
    sources = [*event_cols.values(), *state_cols.values()]
    times = [exit_col, end_col, *(columns[0] for columns in sources)]
    clock = Clock(table, times, entry_col, period_length)
    endings = {name: _read_timing(clock, *columns) for name, columns in event_cols.items()}
    onsets = {name: _read_timing(clock, *columns) for name, columns in state_cols.items()}
    sightings = list(endings.values())
    if exit_col is not None:
        last_seen = clock.periods(exit_col, allow_missing=True)
        sightings.insert(0, _Timing(exit_col, last_seen, np.zeros(table.n_rows, dtype=bool)))
    exit = _find_exit(clock, sightings)

    periods = Periods(exit)
    new = [
        (time_col, periods.period),
        (duration_col, periods.duration),
        *periods.events(_find_endings(clock, endings, exit)),
        *((name, _state(onset, periods)) for name, onset in onsets.items()),
    ]
    if end_col is not None:
        new.append((end_col, read_potential_end(clock, end_col, exit)[periods.person]))
    used = [exit_col, end_col, *(name for columns in sources for name in columns)]
    result = assemble(table, periods.person, new, used)
    if warn_changes:
        latest = np.fmax.reduce([sighting.time for sighting in sightings])
        warn_of_changes({name: _count_changes(x, exit, latest) for name, x in onsets.items()})
    return result


class _Timing(NamedTuple):
    """When something happened or, where it did not, until when that is known (NaN: always)."""

    column: Any
    time: Floats
    happened: Mask


def _check_sources(argument: str, sources: Any) -> dict[Any, list[Any]]:
    example = '{"dead": "death_date"} or {"dead": ("time", "status")}'
    columns = {name: as_names(x) for name, x in check_mapping(argument, sources, example).items()}
    for name, given in columns.items():
        if len(given) not in (1, 2):
            raise SpecificationError(
                f"{argument}[{show(name)}] must be a column or a pair of columns, as in {example}."
            )
    return columns


def _read_timing(clock: Clock, time_col: Any, flag_col: Any = None) -> _Timing:
    time = clock.periods(time_col, allow_missing=True)
    if flag_col is None:
        return _Timing(time_col, time, ~np.isnan(time))
    happened = clock.table.indicator(flag_col) == 1
    problem = f"is missing, though {show(flag_col)} is 1,"
    clock.table.refuse(happened & np.isnan(time), time_col, problem, "Give the time.")
    return _Timing(time_col, time, happened)


def _find_exit(clock: Clock, sightings: list[_Timing]) -> Floats:
    """Return when follow-up ends: at the first event, or when one could no longer be seen."""
    table = clock.table
    exit = np.fmin.reduce([sighting.time for sighting in sightings])
    remedy = "Those without an event need the time at which they were last seen, in exit_col."
    table.refuse(np.isnan(exit), sightings[0].column, "is missing", remedy)
    first_event = np.fmin.reduce([np.where(x.happened, x.time, np.nan) for x in sightings])
    for column, time, _ in sightings:
        refuse_no_follow_up(table, time <= 0, column)
        # Counting such events while censoring the survivors would inflate the risk.
        table.refuse(
            time < first_event - clock.tolerance,
            column,
            "ends follow-up at {value}, yet an event comes later,",
            "Correct the time or, if follow-up did end then, blank the later event.",
        )
    return exit


def _find_endings(clock: Clock, endings: dict[Any, _Timing], exit: Floats) -> dict[Any, Mask]:
    ended_by = {
        name: ending.happened & (ending.time <= exit + clock.tolerance)
        for name, ending in endings.items()
    }
    refuse_ties(clock.table, ended_by)
    return ended_by


def _state(onset: _Timing, periods: Periods) -> Floats:
    """Return the state at the start of each period: missing once it was no longer watched."""
    time, happened = onset.time[periods.person], onset.happened[periods.person]
    unknown = np.where(periods.period > time, np.nan, 0.0)
    return np.where(happened, periods.period >= time, unknown)


def _count_changes(onset: _Timing, exit: Floats, latest: Floats) -> tuple[int, int]:
    """Count onsets shown late, and never; those between a first event and a later one are fine."""
    shown = np.ceil(onset.time) < exit
    late = shown & (onset.time > 0) & (onset.time % 1 != 0)
    lost = ~shown & ((onset.time <= exit) | (onset.time > latest))
    return int((onset.happened & late).sum()), int((onset.happened & lost).sum())
