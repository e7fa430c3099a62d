"""Reading a person-period table for g-estimation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalsurv._checks import show, warn
from causalsurv._typing import Floats, Mask
from causalsurv.data._panel import Panel
from causalsurv.exceptions import DataError, DataWarning, EstimationError, SpecificationError
from causalsurv.formula._evaluator import Evaluator
from causalsurv.formula._nodes import Node
from causalsurv.gestimation._structural import RECORDING, FollowUp


@dataclass(frozen=True)
class Exits:
    """How follow-up ended: by row for each kind of censoring, and by person for the rest."""

    censoring: list[Floats]
    at_risk: list[Mask]
    censored: Mask
    event: Mask
    seen: Mask  # whether the outcome is recorded on the last row

    @classmethod
    def read(cls, panel: Panel, censoring_cols: list[str], event_col: Any) -> "Exits":
        """Read the indicators. Within a period, censoring comes before the outcome."""
        names = [*censoring_cols, event_col]
        if repeated := [name for name in censoring_cols if names.count(name) > 1]:
            raise SpecificationError(
                f"{show(repeated[0])} is used twice among event_col and the censoring models. "
                "Give each kind of exit one column and one model."
            )
        (*censoring, event), (*at_risk, seen) = panel.events(names)
        last = panel.last_row
        censored = sum((column[last] for column in censoring), np.zeros(panel.n_people)) > 0
        return cls(censoring, at_risk, censored, event[last] == 1, seen[last])


def read_follow_up(
    evaluator: Evaluator, panel: Panel, dose: Node, duration_col: Any, event: Mask, end: Floats
) -> FollowUp:
    """Add up each person's time at each dose."""
    rows = panel.followed
    length = np.ones(panel.n_rows)
    if duration_col is not None:
        length = panel.numbers(duration_col)
        panel.refuse(rows & (length < 0), duration_col, "is {value}", "Lengths must be 0 or more.")
    doses = evaluator.column(dose)
    if (bad := rows & ~np.isfinite(doses)).any():
        raise DataError(
            f"The dose is {doses[bad][0]} for {panel.who(int(bad.argmax()))}. Write it so that it "
            "is finite on every row, as with log(x + 1) for log(x)."
        )
    return FollowUp.from_spells(panel.person[rows], length[rows], doses[rows], event, end)


def read_end(panel: Panel, end_col: Any) -> Floats:
    """Return each person's potential follow-up, which is endless if there is no such column."""
    if end_col is None:
        return np.full(panel.n_people, np.inf)
    return panel.per_person(end_col, panel.numbers(end_col))


def leave_out_unmodelled_losses(panel: Panel, follow_up: FollowUp, exits: Exits) -> Exits:
    """Without any censoring model, count as censored those who leave alive before their end."""
    alive = ~exits.event
    lost = alive & (~exits.seen | _stops_early(follow_up))
    # If no survivor reaches their end, it is more likely in the wrong units, which is refused.
    if exits.censoring or not lost.any() or not (alive & ~lost).any():
        return exits
    warn(
        f"{lost.sum():,} of {panel.n_people:,} people leave before their end without the event, "
        f"such as {panel.who(panel.last_row[lost][0])}. They are left out, and with no weights to "
        "make up for them psi may be biased. Mark them in a 0/1 column, and give censoring= a "
        "model for it.",
        DataWarning,
    )
    return replace(exits, censored=lost)


def check_follow_up(
    panel: Panel, follow_up: FollowUp, exits: Exits, event_col: Any, end_col: Any
) -> None:
    """Refuse a cohort in which someone's exit is unexplained, or that cannot show an effect."""

    def refuse(people: Mask, name: Any, problem: str, remedy: str) -> None:
        rows = np.zeros(panel.n_rows, dtype=bool)
        rows[panel.last_row[people & ~exits.censored]] = True
        panel.refuse(rows, name, problem, remedy)

    if not exits.event.any():
        raise EstimationError(f"Column {show(event_col)} has no events, so psi is unknown.")
    if len(follow_up.doses) == 1:
        raise EstimationError(
            f"The dose is {follow_up.doses[0]:g} on every row, so there is no contrast from which "
            "to estimate psi. Check the exposure and dose=."
        )
    mark = "Mark those who were lost in a 0/1 column, and give censoring= a model for it."
    refuse(~exits.seen, event_col, "is missing, with no censoring recorded,", mark)
    if end_col is None:
        remedy = f"Give end_col, everyone's potential follow-up, if the study closed. {mark}"
        refuse(~exits.event, event_col, "is 0 at the end of follow-up", remedy)
        return
    units = "It is potential follow-up from period 0, in the units of duration_col or in periods."
    remedy = f"{units} If a last period is cut short, give its length in duration_col."
    overrun = follow_up.unexposed_time(0.0) > follow_up.end * (1 + RECORDING)
    refuse(overrun, end_col, "is {value}, less than the time followed,", remedy)
    early = ~exits.event & _stops_early(follow_up)
    problem = "is {value}, but follow-up stops sooner with no event or censoring"
    refuse(early, end_col, problem, f"{units} {mark}")


def _stops_early(follow_up: FollowUp) -> Mask:
    return follow_up.unexposed_time(0.0) < follow_up.end * (1 - RECORDING)
