"""Drawing resamples and running replicates on them."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from causalsurv import exceptions
from causalsurv._checks import warn
from causalsurv._typing import Integers
from causalsurv.data._table import Table
from causalsurv.exceptions import InferenceWarning, SpecificationError
from causalsurv.inference._bootstrap import check_bootstrap
from causalsurv.inference._isolation import isolated
from causalsurv.inference._replicates import BootstrapResult, Replicate
from causalsurv.inference._seeds import branch, stream

_BOOTSTRAP_BRANCH = 0  # estimators take their own streams from branches 1 and up
_MOST_WARNINGS = 5


@dataclass(frozen=True)
class Resample:
    """One replicate's number, how often it holds each person, and a seed for its own draws."""

    index: int
    counts: Integers
    seed: np.random.SeedSequence


Statistic: TypeAlias = Callable[[Resample], Mapping[str, ArrayLike]]


class Resampler:
    """Draws people with replacement, within strata."""

    def __init__(
        self,
        order: Integers,
        strata: Integers | None,
        size: int | None,
        seed: np.random.SeedSequence,
    ) -> None:
        self.n_people = len(order)
        if size is not None and size > self.n_people:
            raise SpecificationError(
                f"resample_size={size} exceeds the {self.n_people} people in the data."
            )
        self.members = (
            [order] if strata is None else [order[strata[order] == s] for s in np.unique(strata)]
        )
        share = (size or self.n_people) / self.n_people
        self.sizes = [max(1, round(share * len(members))) for members in self.members]
        self.fraction = sum(self.sizes) / self.n_people
        self.seed = branch(seed, _BOOTSTRAP_BRANCH)

    def draw(self, index: int) -> Resample:
        """Return resample number `index`."""
        rng = stream(self.seed, index, 0)
        drawn = [
            members[rng.integers(len(members), size=size)]
            for members, size in zip(self.members, self.sizes, strict=True)
        ]
        counts = np.bincount(np.concatenate(drawn), minlength=self.n_people)
        return Resample(index, counts, branch(self.seed, index, 1))


def run_bootstrap(
    estimator: Any,
    statistic: Statistic,
    table: Table,
    *,
    order: Integers,
    seed: np.random.SeedSequence,
    strata: Integers | None = None,
) -> BootstrapResult | None:
    """Compute a statistic on every resample that `estimator.bootstrap` asks for, if any.

    Parameters
    ----------
    estimator : estimator
        Supplies `bootstrap`, `n_jobs`, `verbose` and `random_state`.
    statistic : callable
        Maps a `Resample` to arrays whose shapes are the same in every replicate. It changes
        nothing that it shares, and raises a `ValueError` if the resample has no estimate.
    table : Table
        The data. With the estimator's parameters they identify a checkpoint.
    order : array
        The people, from `table.content_order`.
    seed : SeedSequence
        The fit's root seed.
    strata : array, optional
        Each person's arm or stratum.
    """
    settings = check_bootstrap(estimator.bootstrap)
    if settings is None:
        return None
    resampler = Resampler(order, strata, settings.resample_size, seed)
    indices = range(settings.n_resamples)
    finished = run_replicates(statistic, resampler, indices, estimator.n_jobs, estimator.verbose)
    result = BootstrapResult(finished, settings.method, resampler.fraction)
    report(finished, result)
    return result


def run_replicates(
    statistic: Statistic,
    resampler: Resampler,
    indices: Sequence[int],
    n_jobs: int | None,
    verbose: bool,
) -> list[Replicate]:
    """Run the numbered replicates, and return them in that order."""
    workers = effective_n_jobs(n_jobs)
    size = 1 if workers == 1 else int(np.clip(len(indices) // (8 * workers), 1, 25))
    batches = [indices[start : start + size] for start in range(0, len(indices), size)]
    finished: list[Replicate] = []
    with tqdm(total=len(indices), desc="Bootstrap", disable=not verbose) as progress:
        tasks = (delayed(_run_batch)(statistic, resampler, batch) for batch in batches)
        for batch in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            finished += batch
            progress.update(len(batch))
    return finished


def _run_batch(
    statistic: Statistic, resampler: Resampler, indices: Sequence[int]
) -> list[Replicate]:
    replicates = [Replicate(index) for index in indices]
    for replicate in replicates:
        with isolated() as replicate.warnings:
            try:
                values = statistic(resampler.draw(replicate.index))
                replicate.values = {k: np.asarray(v, dtype=float) for k, v in values.items()}
            except (ValueError, ArithmeticError) as error:
                replicate.failure = str(error) or type(error).__name__
    return replicates


def report(finished: list[Replicate], result: BootstrapResult) -> None:
    """Tell the user of failures, and once of each kind of warning that replicates raised."""
    if result.n_failed:
        reason, count = next(iter(result.failures.items()))
        warn(
            f"{result.n_failed} of {result.n_resamples} bootstrap replicates failed and are left "
            "out of the intervals, which may then be too narrow. bootstrap_.failures has every "
            f"reason; the commonest ({count}): {reason}",
            InferenceWarning,
        )
    counts: Counter[tuple[str, str]] = Counter()
    examples: dict[tuple[str, str], str] = {}
    for replicate in finished:
        # Messages that differ only in their figures are one kind.
        kinds = {(c, re.sub(r"\b\d[\d.,e+-]*", "", text)): text for c, text in replicate.warnings}
        counts.update(list(kinds))
        examples = kinds | examples
    for (name, kind), count in counts.most_common(_MOST_WARNINGS):
        message = f"In {count} of {len(finished)} bootstrap replicates: {examples[name, kind]}"
        warn(message, getattr(exceptions, name, InferenceWarning))
    if len(counts) > _MOST_WARNINGS:
        others = len(counts) - _MOST_WARNINGS
        warn(f"Bootstrap replicates raised {others} rarer kinds of warning.", InferenceWarning)
