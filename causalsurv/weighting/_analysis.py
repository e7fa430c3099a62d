"""Fitted weights, and the tally of each scenario under them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from causalsurv._longitudinal.results.sandwich import sandwich_samples
from causalsurv._longitudinal.results.table import Samples
from causalsurv._longitudinal.results.tally import TallyGrid
from causalsurv._longitudinal.route import RouteAnalysis
from causalsurv._longitudinal.study.study import Study
from causalsurv._longitudinal.weighting.concerns import warn_of_poor_overlap
from causalsurv._longitudinal.weighting.diagnostics import effective_sizes
from causalsurv._longitudinal.weighting.models import WeightModels
from causalsurv._longitudinal.weighting.overlap import Overlap
from causalsurv._longitudinal.weighting.plans import Plan
from causalsurv._longitudinal.weighting.product_limit import ProductLimit, as_risks
from causalsurv._longitudinal.weighting.products import Truncation, Weights
from causalsurv._typing import Floats
from causalsurv.formula._nodes import variables_of
from causalsurv.inference.bootstrap._resampler import Resample
from causalsurv.interventions._scenario import OBSERVED, Scenario
from causalsurv.weighting._structural import StructuralModel


@dataclass
class WeightedAnalysis(RouteAnalysis):
    """The scenarios with `plans` are weighted curves; those `modelled` come from `structural`."""

    study: Study
    models: WeightModels
    plans: list[Plan]
    truncation: Truncation
    structural: StructuralModel | None = None
    modelled: list[Scenario] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names = [plan.name for plan in self.plans] + [x.name for x in self.modelled]
        self._curves = ProductLimit.of(self.study.cohort, self.study.spec, self.models.rows)

    def weights(self, models: WeightModels, plans: list[Plan]) -> Iterator[Weights]:
        """Yield each plan's weights. The observed data are reported without truncation."""
        for plan in plans:
            yield models.factors(plan).weights(None if plan.name == OBSERVED else self.truncation)

    def samples(self, grid: TallyGrid, ci: str | None) -> Samples:
        """Return the data's tally in the groups of a grid, with its influence unless ci is None."""
        for model in self.structural.models.values() if self.structural and self.modelled else ():
            grid.check_read_by(model.compiled.label, variables_of(model.compiled.nodes))
        plans, places = self._distinct_plans()
        tallies, kept, sizes = [], [], []
        is_event = self.study.spec.kind == "survival"
        for weights in self.weights(self.models, plans):
            overlap = Overlap.of(weights, grid)
            if grid.by is None:
                warn_of_poor_overlap(weights, self.study.cohort.panel, overlap)
            sums = weights.power_sums(grid)  # of all who count, who for an event are those at risk
            tallies.append(self._curves.tally(weights, grid, sums[0] if is_event else None))
            sizes.append(effective_sizes(sums, grid, tallies[-1] if is_event else None, overlap))
            del overlap  # it may hold a row for nearly everyone
            if ci is not None:
                kept.append(weights)
        influences = self._curves.influence(kept, grid, ci == "sandwich")
        for scenario in self.modelled:
            assert self.structural is not None
            tally, influence = self.structural.standardize(scenario, grid, ci is not None)
            tallies.append(tally)
            influences.append(influence)
            size = self.structural.support.of(scenario, self.study.cohort.panel)
            sizes.append(np.full(sizes[0].shape, size))
        found = Samples(grid.labels, np.array([tallies]))
        if ci is not None:
            found = sandwich_samples(found.tallies[0], influences, grid, ci)
        tally = self._rescaled(found.tallies[:, places])
        return found._replace(tallies=tally, sizes=np.array(sizes)[places])

    def replicate(self, grid: TallyGrid, resample: Resample) -> dict[str, Floats]:
        """Refit the weights, and any structural model, to a resample."""
        models, (plans, places) = self.models.refit(resample.counts), self._distinct_plans()
        tallies = [self._curves.tally(weights, grid) for weights in self.weights(models, plans)]
        found: dict[str, Any] = {}
        if self.structural is not None:
            structural = self.structural.refit(models, self.truncation)
            tallies += [structural.standardize(x, grid, False)[0] for x in self.modelled]
            found = structural.parameters
        return {"tally": self._rescaled(np.array(tallies)[places])} | found

    def _distinct_plans(self) -> tuple[list[Plan], list[int]]:
        """Leave out the observed data if they are the natural course; say where each name is."""
        observed, natural = self.plans[:2]
        if observed.events == natural.events and not natural.numerators and self.truncation is None:
            return self.plans[1:], [0, *range(len(self.names) - 1)]
        return self.plans, list(range(len(self.names)))

    def _rescaled(self, tallies: Floats) -> Floats:
        return as_risks(tallies) if self.study.spec.kind == "survival" else tallies
