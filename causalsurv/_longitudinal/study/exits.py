"""How and when each person's follow-up ends, and what that means for the hazards."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from causalsurv._checks import show, warn
from causalsurv._longitudinal.study.part_periods import last_row_weights, life_table_risk, steadied
from causalsurv._longitudinal.study.specification import Specification
from causalsurv._typing import ColumnName, Floats, Integers, Mask
from causalsurv.data._panel import Panel
from causalsurv.exceptions import DataWarning

_TOLERATED_GAP = 0.01  # in risk


@dataclass(frozen=True)
class Exits:
    """One value per person, about their last row.

    `event` is the position in `spec.events` of what ended it, or -1. `recorded` says whether the
    outcome is, and `duration` how much of the period was followed, if the table says.
    """

    spec: Specification
    period: Integers
    event: Integers
    recorded: Mask
    duration: Floats | None
    stratum: Integers
    weights: Floats

    @classmethod
    def read(
        cls,
        panel: Panel,
        spec: Specification,
        values: Mapping[str, Floats],
        stratum: Integers,
        weights: Floats,
    ) -> "Exits":
        """Read the last rows; `values` holds each event's zeros and ones."""
        last = panel.last_row
        event = np.full(panel.n_people, -1)
        for at, name in enumerate(spec.events):
            event[values[name][last] == 1] = at
        recorded = ~np.isnan(panel.numbers(spec.outcome_name, allow_missing=True)[last])
        duration = read_durations(panel, spec.duration_col)
        exits = cls(spec, panel.period[last], event, recorded, duration, stratum, weights)
        if duration is not None and (duration == 1).all() and not (exits._lost & recorded).any():
            return replace(exits, duration=None)
        return exits

    @cached_property
    def cut_short(self) -> Mask:
        """Who was not seen to the end of their last period, yet had none of the causes."""
        seen = self.recorded & (self.event < 0)
        if self.duration is not None:
            seen = self.recorded & ((self.event < 0) | self._lost) & (self.duration == 1)
        return ~seen & ~self._has(self.spec.causes)

    @cached_property
    def unfinished(self) -> Mask:
        """Who is in a stratum's last period, if that was cut short for all who had no event."""
        found, cut_short = np.zeros(len(self.period), dtype=bool), self.cut_short
        survived = ~cut_short & ~self._has(self.spec.causes)
        for members in self._strata():
            left = members[self.period[members] == self.period[members].max()]
            found[left] = cut_short[left].any() and not survived[left].any()
        return found

    @property
    def n_finished(self) -> int:
        """The number of periods about whose whole length the data say something."""
        return max(int((self.period + ~self.unfinished)[self.weights > 0].max()), 1)

    def last_row_weights(self, at_risk: dict[str, Mask], for_models: bool) -> dict[str, Floats]:
        """Return, for each event, the weight of each person's last row in its hazard.

        `at_risk` says whose last rows count by the order of events alone.
        """
        spec, unfinished = self.spec, self.unfinished
        found = {name: rows.astype(float) for name, rows in at_risk.items()}
        if self.duration is not None:
            # A missing outcome for a period said to be whole leaves all of it unknown.
            unknown = self.cut_short & ~self._eliminated & (self.duration == 1)
            duration = np.where(unknown, 0.0, self.duration)
            eliminated = [name for name in spec.competing if name not in spec.causes]
            for names in [spec.causes, *([name] for name in [*spec.censoring, *eliminated])]:
                shares = self._shares(names, duration, unfinished, for_models)
                for at, name in enumerate(names):
                    found[name] = shares * ~self._has(names[:at])
        # Its events would count while the survivors' time did not. Period 0 is all there is.
        for name in spec.causes:
            found[name] = found[name] * ~(unfinished & (self.period > 0))
        return found

    def check(self, panel: Panel, n_periods: int, end: Integers) -> None:
        """Warn where the way in which follow-up ends can distort the risks."""
        self._check_last_period(panel, n_periods)
        if self.duration is None:
            self._check_untimed_censoring(panel, n_periods)
        else:
            self._check_thin_periods(n_periods)
        early = (self.event < 0) & (self.period + 1 < np.minimum(end, panel.n_periods))
        if self.spec.censoring and not self._lost.any() and early.any():
            warn(
                f"The censoring model has no events in {show(next(iter(self.spec.censoring)))}, so "
                f"it weights nothing, yet the rows of {early.sum():,} people end early, such as "
                f"{panel.who(panel.last_row[early.argmax()])}. Mark the lost on their last rows, "
                "as lost_col= of the functions in causalsurv.data does. If the study closed for "
                "them, give end_col=, or leave out censoring=.",
                DataWarning,
            )

    @property
    def _lost(self) -> Mask:
        return self._has(list(self.spec.censoring))

    @property
    def _eliminated(self) -> Mask:
        return self._has([name for name in self.spec.competing if name not in self.spec.causes])

    def _has(self, names: list[str]) -> Mask:
        places = [list(self.spec.events).index(name) for name in names]
        return np.isin(self.event, places, kind="sort")  # for so few, it compares with each

    def _strata(self) -> Iterator[Integers]:
        counted = np.flatnonzero(self.weights > 0)
        counted = counted[np.argsort(self.stratum[counted], kind="stable")]
        yield from np.split(counted, np.flatnonzero(np.diff(self.stratum[counted])) + 1)

    def _shares(self, names: list[str], duration: Floats, unfinished: Mask, steady: bool) -> Floats:
        cause = np.full(len(duration), -1)
        for at, name in enumerate(names):
            cause[self._has([name])] = at
        # At one time, eliminated events come first, then the causes, and then censoring.
        first, censoring = self._eliminated, list(self.spec.censoring)
        if names[0] in censoring:
            first |= self._has([*self.spec.causes, *censoring[: censoring.index(names[0])]])
        shares = np.ones(len(duration))
        for who in self._strata():
            shares[who] = last_row_weights(
                self.period[who], duration[who], cause[who], first[who], self.weights[who]
            )
            if steady:
                shares[who] = steadied(
                    shares[who], self.period[who], duration[who], cause[who] >= 0, self.weights[who]
                )
        return np.where(unfinished, np.where(cause >= 0, 1.0, duration), shares)

    def _check_last_period(self, panel: Panel, n_periods: int) -> None:
        spec, unfinished = self.spec, self.unfinished
        events, last = self._has(spec.causes), int(self.period[self.weights > 0].max())
        if (wanted := unfinished & (self.period < n_periods)).any():
            period = int(self.period[wanted].max())
            left = wanted & (self.period == period)
            where = "" if spec.strata_col is None else f" in some strata of {show(spec.strata_col)}"
            effect = (
                f"The hazards leave that period out. The observed risk is missing after time "
                f"{period}, and any other there rests on a model. Pass n_periods={period}, or use"
                if period
                else "Its risk cannot be trusted. Use"
            )
            warn(
                f"Nobody{where} was seen to the end of period {period}: of the {left.sum():,} who "
                f"began it, such as {panel.who(panel.last_row[left.argmax()])}, "
                f"{(left & events).sum():,} had an event and the rest were censored. {effect} a "
                "period length that divides the follow-up. Survivors who did reach its end need an "
                "outcome of 0, and are not censored.",
                DataWarning,
            )
        left = (self.period == last) & (self.weights > 0)
        if 0 < last < n_periods and events[left].all() and spec.time_scale is None:
            warn(
                f"Everyone left in period {last} has an event ({left.sum():,} people), so the "
                f"observed risk of any event is 1 at time {last + 1}. If survivors' last rows are "
                f"missing, add them; or stop earlier, with n_periods={last}.",
                DataWarning,
            )

    def _check_thin_periods(self, n_periods: int) -> None:
        """Say how far the models' view of a period that few finish is from Kaplan-Meier's."""
        exact, steady = (
            life_table_risk(
                self.period,
                self._has(self.spec.causes),
                self.last_row_weights({}, for_models)[self.spec.causes[0]],
                self.weights,
            )[: min(n_periods, self.n_finished)]
            for for_models in (False, True)
        )
        gaps = np.abs(exact - steady)
        if (far := gaps > _TOLERATED_GAP).any():
            period = int(far.argmax())
            remedy = f"Stop earlier, with n_periods={period}, or use" if period else "Use"
            warn(
                f"Few of those who began period {period} were seen to its end. The observed risk "
                "rests on those few, while the models take the hazard as constant within it, so "
                f"from time {period + 1} on the two may differ by {gaps.max():.3f}. "
                f"{remedy} shorter periods.",
                DataWarning,
            )

    def _check_untimed_censoring(self, panel: Panel, n_periods: int) -> None:
        """Say how far off risks may be if the censored were in fact seen for part of a period."""
        censored = self.cut_short & ~self._eliminated
        if not censored.any() or self.spec.duration_col is None:
            return
        n = min(n_periods, self.n_finished)
        candidates = [
            name
            for name in panel.frame.iloc[:0].select_dtypes(np.floating).columns
            if _looks_like_durations(panel, name, censored & ~self.recorded)
        ]
        # A study in whole periods marks its censoring, and shows no sign of exact times.
        if self.spec.censoring and not (candidates or self.unfinished.any()):
            return
        happened = self._has(self.spec.causes)
        known = read_durations(panel, candidates[0] if candidates else None)
        seen = 0.5 if known is None else known
        without, with_part = (
            life_table_risk(self.period, happened, counted, self.weights)[:n]
            for counted in (np.where(censored, x, 1.0 * ~self.cut_short) for x in (0.0, seen))
        )
        if (gap := (without - with_part).max()) > _TOLERATED_GAP:
            remedy = "Give the share of each period that was followed as duration_col="
            remedy += show(candidates[0]) if candidates else ", or use shorter periods"
            warn(
                f"The {censored.sum():,} censored people count as leaving at the start of their "
                f"last period, while all its events count. If they left during it, risks are too "
                f"high by about {gap:.3f}. {remedy}. If they did leave at its start, pass "
                "duration_col=None.",
                DataWarning,
            )


def read_durations(panel: Panel, name: ColumnName) -> Floats | None:
    """Return the share followed of each person's last period."""
    if name == "auto":
        # Not read through the table, where it would join the identity of every checkpoint.
        if not _looks_like_durations(panel, "duration", tolerated=0.1):
            return None
        if not _looks_like_durations(panel, "duration"):
            return read_durations(panel, "duration")  # damaged, which is not to be passed over
        return panel.series("duration").iloc[panel.last_row].to_numpy(dtype=float)
    if name is None:
        return None
    values = panel.numbers(name)
    remedy = (
        "It is the share of the period that was followed: 1, or less on a last row. If it is not, "
        "pass duration_col=None."
    )
    panel.refuse(_misplaced(panel, values), name, "is {value}", remedy)
    return values[panel.last_row]


def _misplaced(panel: Panel, values: Floats) -> Mask:
    wrong = panel.followed & (values != 1)
    wrong[panel.last_row] = ~((values[panel.last_row] >= 0) & (values[panel.last_row] <= 1))
    return wrong


def _looks_like_durations(
    panel: Panel, name: Any, partial: Mask | None = None, tolerated: float = 0
) -> bool:
    """Whether a column is laid out as the reshaping functions' `duration`, without reading it."""
    if list(panel.frame.columns).count(name) != 1 or panel.frame[name].dtype.kind not in "fiu":
        return False
    values = panel.series(name).to_numpy(dtype=float, na_value=np.nan)
    if partial is not None and not (values[panel.last_row[partial]] < 1).any():
        return False
    wrong = _misplaced(panel, values) & panel.followed
    return bool(np.count_nonzero(wrong) / np.count_nonzero(panel.followed) <= tolerated)
