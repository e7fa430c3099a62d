"""How the logs of the factors on some rows move with the models' parameters."""

from typing import NamedTuple

import numpy as np

from causalsurv._longitudinal.weighting.chances import Chances
from causalsurv._longitudinal.weighting.plans import Adherence
from causalsurv._longitudinal.weighting.rows import Rows
from causalsurv._typing import Floats, Integers


class Source(NamedTuple):
    """One model's part in a factor; scenarios that have the same one share its slopes.

    `sign` is 1 for a denominator and -1 for a numerator. If people leave inside a period, a model
    of leaving lists all the `exits`, itself among them.
    """

    chances: Chances
    rule: Adherence | None
    sign: float
    exits: tuple[Chances, ...]

    def slopes(self, layout: Rows, rows: Integers) -> tuple[Floats, Floats]:
        """Return the gradients of the logs of both `Factors.values`: parameters by rows."""
        rule = self.rule or Adherence()
        part = self.chances.part(rows, rule.divided)
        through = part.spread(rule.slopes(part, self.sign))
        return through, through * self._part_missed(layout, rows) if self.exits else through

    def _part_missed(self, layout: Rows, rows: Integers) -> Floats:
        """Return the slope of the log of a row's own censoring factor in that of the whole."""
        assert layout.missed is not None
        staying, missed = np.ones(len(rows)), layout.missed[rows]
        for chances in self.exits:
            part = chances.part(rows)
            staying[part.inside] *= part.observed
        return missed * staying / (1 - (1 - staying) * missed)


def slopes_of(sources: list[Source], layout: Rows, rows: Integers) -> tuple[Floats, Floats]:
    """Return the `slopes` of several sources, one below another."""
    none, each = np.zeros((0, len(rows))), [source.slopes(layout, rows) for source in sources]
    through, own = zip((none, none), *each, strict=True)
    found = through[1] if len(through) == 2 else np.concatenate(through)
    return found, found if layout.missed is None else np.concatenate(own)


def gradient_by_period(terms: Floats, through: Floats, own: Floats, periods: list[slice]) -> Floats:
    """Sum terms times the gradient of the log weights, by (term, period, parameter).

    The rows are sorted by `Rows.by_period`. Their slopes in `through` are overwritten.
    """
    found, so_far = [], None
    for now in periods:
        slopes, here = through[:, now], terms[:, now]
        within = 0.0 if own is through else here @ (own[:, now] - slopes).T
        if so_far is not None:
            slopes += so_far[:, : slopes.shape[1]]
        found.append(here @ slopes.T + within)
        so_far = slopes
    return np.stack(found, axis=1)
