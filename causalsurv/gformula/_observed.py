"""The tally of what was observed, weighted for censoring where that has a model."""

from dataclasses import dataclass

import numpy as np

from causalsurv._typing import Array, Floats, Integers, Mask
from causalsurv.exceptions import EstimationError
from causalsurv.formula._design import StoredDesign
from causalsurv.gformula._cohort import Cohort
from causalsurv.gformula._fitting import Models, Stratum
from causalsurv.gformula._specification import Specification
from causalsurv.gformula._tally import AT_RISK, ENTERED, EVENTS, Grid


@dataclass(frozen=True)
class _CensoringRows:
    """The rows on which one censoring model gives the hazard, and its design there."""

    stratum: int
    name: str
    rows: Integers
    design: StoredDesign


class Observed:
    """The observed rows, reduced to what a tally needs, so that replicates can reweight them."""

    def __init__(self, cohort: Cohort, spec: Specification, models: Models) -> None:
        panel = cohort.panel
        self._case_weights = cohort.people.weights
        self._person, self._period, self._first_row = panel.person, panel.period, panel.first_row
        self.present: Mask = panel.followed & (panel.period < cohort.n_periods)
        at_risk = self.present & cohort.at_risk[spec.causes[0]]
        self._at_risk = np.flatnonzero(at_risk)
        self._events: list[tuple[Integers, Floats]] = []
        for name in spec.causes:
            rows = np.flatnonzero(at_risk & (cohort.values[name] != 0))
            self._events.append((rows, cohort.values[name][rows]))
        self._censoring: list[_CensoringRows] = []
        # Once anyone is censored, every event that the simulation prevents gives weights.
        self._weighted_for: list[str] = []
        if any(cohort.values[name].any() for name in spec.censoring):
            self._weighted_for = [name for name in spec.events if name not in spec.causes]
        # The log probability of staying uncensored, as far as otherwise= fixes it.
        self._fixed_log_stay = np.zeros(panel.n_rows if self._weighted_for else 0)
        if self._weighted_for:
            self._read_censoring(cohort, spec, models)

    def tally(self, models: Models, grid: Grid, counts: Array | None = None) -> Floats:
        """Return the tally by group, for the cohort or for a resample's `counts`."""
        sums = np.zeros((EVENTS + len(self._events), grid.n_cells))
        weights = self._case_weights if counts is None else self._case_weights * counts
        sums[ENTERED] = np.bincount(grid.first_cell, weights, grid.n_cells)
        inverse = self.inverse_probabilities(models, counts)[1] if self._censoring else 1.0
        row_weights, cells = weights[self._person] * inverse, self.cells(grid)
        sums[AT_RISK] = np.bincount(cells[self._at_risk], row_weights[self._at_risk], grid.n_cells)
        for quantity, (rows, values) in enumerate(self._events, start=EVENTS):
            sums[quantity] = np.bincount(cells[rows], row_weights[rows] * values, grid.n_cells)
        return grid.unfold(sums)

    def cells(self, grid: Grid) -> Integers:
        """Return the cell of each row."""
        return grid.first_cell[self._person] + self._period

    def inverse_probabilities(
        self, models: Models, counts: Array | None = None
    ) -> tuple[Floats, Floats]:
        """Return 1 / P(uncensored) for each row: up to its period's start, and through it."""
        if not self._censoring:
            return np.ones(len(self._person)), np.ones(len(self._person))
        log_stay = self._fixed_log_stay.copy()
        for part in self._censoring:
            model = models[part.stratum][part.name]
            log_stay[part.rows] += model.log_density(part.design, np.zeros(len(part.rows)))
        if counts is not None:  # a replicate's model may rule out people whom it never saw
            log_stay[counts[self._person] == 0] = 0
        if not np.isfinite(log_stay).all():
            raise EstimationError(
                "The censoring model is certain that someone who stayed would leave, so their "
                "weight is infinite. Use a smoother model."
            )
        running = np.cumsum(log_stay)
        through = running - (running - log_stay)[self._first_row][self._person]
        return np.exp(log_stay - through), np.exp(-through)

    def _read_censoring(self, cohort: Cohort, spec: Specification, models: Models) -> None:
        places = np.arange(cohort.panel.n_rows)
        for at, stratum in Stratum.each(cohort, spec):
            for name in self._weighted_for:
                compiled = models[at][name]._compiled
                stayed = cohort.at_risk[name] & (cohort.values[name] == 0)
                stayed = stayed[stratum.rows] & (stratum.weights > 0)
                modelled = compiled.applies(stratum.evaluator, stayed)
                design = compiled.design(stratum.evaluator, modelled)
                rows = places[stratum.rows]
                self._censoring.append(_CensoringRows(at, name, rows[modelled], design))
                if compiled.otherwise is not None:
                    hazard = stratum.evaluator.column(compiled.otherwise)[stayed & ~modelled]
                    with np.errstate(all="ignore"):
                        self._fixed_log_stay[rows[stayed & ~modelled]] += np.log1p(-hazard)
