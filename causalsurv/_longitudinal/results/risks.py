"""From tallies to risks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalsurv._longitudinal.results.tally import AT_RISK, ENTERED, EVENTS, FIRST_CHANGED
from causalsurv._typing import Floats, Integers, Mask

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class RiskCurves:
    """What happens in one scenario and group between `start` and each of `times`.

    `tally` has the axes (sample, quantity, time). The first sample is the data and any others are
    bootstrap replicates. Results have the axes (sample, cause, time), and where causes compete
    the last is any of them.
    """

    tally: Floats
    origin: int
    start: int
    times: Integers

    @cached_property
    def at_risk(self) -> Floats:
        """Those at risk in each period from the start."""
        return self._window[:, AT_RISK : AT_RISK + 1]

    @cached_property
    def events(self) -> Floats:
        """The events in each period from the start."""
        events = self._window[:, EVENTS:]
        if events.shape[1] == 1:
            return events
        return np.concatenate([events, events.sum(axis=1, keepdims=True)], axis=1)

    @cached_property
    def unfollowed(self) -> Mask:
        """The periods that people would reach, but in which the data have nobody at risk."""
        return (self.at_risk[0, 0] == 0) & (self._survival[0, 0] > 1e-12)

    @property
    def risk(self) -> Floats:
        """The Aalen-Johansen cumulative incidence."""
        return self._at_times(self._incidence)

    @property
    def restricted_mean(self) -> Floats:
        """The area under 1 - risk, with each event falling at the end of its period."""
        before = self._incidence - self._survival * self._hazard
        return self._at_times(np.cumsum(1 - before, axis=-1))

    @property
    def mean(self) -> Floats:
        """The mean of an outcome at the end of follow-up."""
        return (self.events / self.at_risk)[..., self.times - self.start - 1]

    @property
    def percent_intervened(self) -> Floats:
        """The percentage of people with a natural value changed while they were at risk."""
        so_far = np.cumsum(self.tally[:, [FIRST_CHANGED, ENTERED]], axis=-1)
        last = np.clip(self.times - self.origin - 1, 0, so_far.shape[-1] - 1)
        return 100 * (so_far[:, :1] / so_far[:, 1:])[..., last]

    def hazard_ratio(self, reference: "RiskCurves") -> Floats:
        """Return the Cox hazard ratio against a reference, over the periods up to each time."""
        counts = (self.events, self.at_risk, reference.events, reference.at_risk)
        ratios = [_cox(*(x[..., :n] for x in counts)) for n in self.times - self.start]
        return np.where(np.isnan(self.risk + reference.risk), np.nan, np.stack(ratios, axis=-1))

    @cached_property
    def _window(self) -> Floats:
        first, last = self.start - self.origin, int(self.times.max()) - self.origin
        padding = (max(-first, 0), max(last - self.tally.shape[-1], 0))
        padded = np.pad(self.tally, [(0, 0), (0, 0), padding]) if any(padding) else self.tally
        return padded[..., first + padding[0] : last + padding[0]]

    @cached_property
    def _hazard(self) -> Floats:
        return self.events / np.where(self.at_risk > 0, self.at_risk, np.inf)

    @cached_property
    def _survival(self) -> Floats:
        """The probability of reaching the start of each period."""
        through = np.cumprod(np.maximum(1 - self._hazard[:, -1:], 0), axis=-1)
        return np.concatenate([np.ones_like(through[..., :1]), through[..., :-1]], axis=-1)

    @cached_property
    def _incidence(self) -> Floats:
        return np.minimum(np.cumsum(self._survival * self._hazard, axis=-1), 1)

    @cached_property
    def _unknown(self) -> Mask:
        # A resample may by chance miss an age, and then adds no risk there, as Kaplan-Meier would.
        return (np.cumsum(self.unfollowed) > 0) | (np.cumsum(self.at_risk, axis=-1) == 0)

    def _at_times(self, curve: Floats) -> Floats:
        return np.where(self._unknown, np.nan, curve)[..., self.times - self.start - 1]


def _cox(events: Floats, at_risk: Floats, events0: Floats, at_risk0: Floats) -> Floats:
    """Solve Efron's score equation for two groups whose counts need not be whole.

    Efron takes a period's d events out of the risk sets in d equal steps. With expected counts
    the steps become continuous, and his sum an integral, so the result ignores the sample's size.
    """
    gone = (_NODES + 1) / 2
    left, left0 = (
        np.maximum(n[..., np.newaxis] - gone * d[..., np.newaxis], 0)
        for d, n in [(events, at_risk), (events0, at_risk0)]
    )
    compared = (at_risk > 0) & (at_risk0 > 0)
    events, events0 = events * compared, events0 * compared
    weights = (events + events0)[..., np.newaxis] * _NODE_WEIGHTS / 2
    odds = np.where(compared[..., np.newaxis], left / np.where(left0 > 0, left0, 1), 0)
    observed, observed0 = events.sum(axis=-1), events0.sum(axis=-1)
    finite = (observed > 0) & (observed0 > 0)
    log_ratio = np.zeros(observed.shape)
    for _ in range(100):
        share = 1 - 1 / (1 + odds * np.exp(log_ratio)[..., np.newaxis, np.newaxis])
        score = observed - (weights * share).sum(axis=(-2, -1))
        information = (weights * share * (1 - share)).sum(axis=(-2, -1))
        step = np.where(finite, score / np.where(finite, information, 1), 0).clip(-1, 1)
        log_ratio += step
        if np.abs(step).max() < 1e-10:
            break
    return np.where(finite, np.exp(log_ratio), observed / observed0)
