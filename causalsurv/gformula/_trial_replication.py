"""A trial's bootstrap: one resample within arms, and a replicate of each arm from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from causalsurv._typing import Floats, Integers
from causalsurv.gformula._analysis import Analysis
from causalsurv.gformula._cohort import MAX_GROUPS
from causalsurv.gformula._replication import Replicator, digest, repeat
from causalsurv.gformula._simulation import variables_of
from causalsurv.gformula._trial import Trial
from causalsurv.inference._replicates import BootstrapResult
from causalsurv.inference._resampling import Resample, Resampler, run_bootstrap
from causalsurv.inference._seeds import branch


def _within(resample: Resample, arm: Integers, at: int) -> Resample:
    return Resample(resample.index, resample.counts[arm == at], branch(resample.seed, at))


@dataclass(frozen=True)
class _TrialReplicator:
    """Gives each arm's values, with the arm's position added to their names."""

    replicators: list[Replicator]
    arm: Integers

    def __call__(self, resample: Resample) -> dict[str, Floats]:
        return {
            f"{name}_{at}": values
            for at, replicator in enumerate(self.replicators)
            for name, values in replicator(_within(resample, self.arm, at)).items()
        }


@dataclass(frozen=True)
class TrialReplication:
    """A finished bootstrap, and the means to ask new questions of the same resamples."""

    result: BootstrapResult
    resampler: Resampler
    arm: Integers

    @classmethod
    def run(
        cls,
        estimator: Any,
        trial: Trial,
        analyses: list[Analysis],
        replicators: list[Replicator],
        seed: np.random.SeedSequence,
    ) -> "TrialReplication":
        """Run the bootstrap that the estimator asks for."""
        orders, strata = [], trial.arm * MAX_GROUPS
        for at, analysis in enumerate(analyses):
            members = np.flatnonzero(trial.arm == at)
            orders.append(members[analysis.population.order])
            strata[members] += analysis.data.cohort.people.stratum
            read = variables_of(node for each in analysis.scenarios for node in each.nodes)
            for name in [*analysis.data.columns_used(analysis.simulator.models), *read]:
                if name in trial.panel.names:  # once read, a column identifies a checkpoint
                    trial.panel.column(name, allow_missing=True)
        order, statistic = np.concatenate(orders), _TrialReplicator(replicators, trial.arm)
        result = run_bootstrap(
            estimator, statistic, trial.panel, order=order, seed=seed, strata=strata
        )
        assert result is not None
        return cls(
            result, Resampler(order, strata, estimator.bootstrap.resample_size, seed), trial.arm
        )

    def known_parameters(self, at: int) -> dict[str, Floats]:
        """Return each successful replicate's parameters in one arm, by digest."""
        parameters = self.result.replicates.get(f"parameters_{at}", ())
        pairs = zip(self.result.indices.tolist(), parameters, strict=False)
        return {
            digest(_within(self.resampler.draw(i), self.arm, at)): vector for i, vector in pairs
        }

    def rerun(self, analyses: list[Analysis], n_jobs: Any, verbose: bool) -> "TrialReplication":
        """Simulate the successful replicates again, for other protocols."""
        replicators = [
            Replicator.again(analysis, analysis.grid, self.known_parameters(at))
            for at, analysis in enumerate(analyses)
        ]
        statistic = _TrialReplicator(replicators, self.arm)
        result = repeat(self.result, statistic, self.resampler, n_jobs, verbose)
        return TrialReplication(result, self.resampler, self.arm)
