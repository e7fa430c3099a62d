"""The joint error of several scenarios' tallies, a few people at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from causalsurv._longitudinal.results.table import Samples
from causalsurv._longitudinal.results.tally import AT_RISK, TallyGrid
from causalsurv._typing import Floats
from causalsurv.inference._influence import Influence

_MOST_CELLS = 2**18  # of influence values held at once


class TallyInfluence(NamedTuple):
    """What people do to one scenario's tally, in its quantities from those at risk on.

    `own` gives what a range of people add to their own group's, by (person, quantity, time). It may
    leave the last quantities to `events`, which has a row for everybody, most of it 0. People also
    move parameters: each of `errors` is (parameter, person), and `gradient` has those in order, by
    (group, quantity, time, parameter). Nothing need be centred, as no measure depends on a tally's
    scale.
    """

    own: Callable[[slice], Floats]
    gradient: Floats
    errors: list[Floats]
    events: sparse.coo_array

    def of_everybody(self) -> Floats:
        """Return `own` and `events` together."""
        own = self.own(slice(0, self.events.shape[0]))
        return np.hstack([own, self.events.toarray().reshape(len(own), -1, own.shape[2])])


def sandwich_samples(
    tally: Floats, scenarios: Sequence[TallyInfluence], grid: TallyGrid, method: str
) -> Samples:
    """Return a tally by (scenario, group, quantity, time), with a step along each of its errors."""
    distinct = list({id(x): x for x in scenarios}.values())  # a scenario may have two names
    places = [[id(x) for x in distinct].index(id(scenario)) for scenario in scenarios]
    found = [Influence.from_covariance(each, method) for each in _covariances(distinct, grid)]
    # Groups are never compared, so their directions can share rows.
    directions = np.zeros((max(len(each.directions) for each in found), *tally.shape))
    for group, each in enumerate(found):
        place = directions[: len(each.directions), :, group, AT_RISK:]
        place[:] = each.directions.reshape(len(place), len(distinct), *place.shape[2:])[:, places]
    influence = Influence(directions, method)
    return Samples(grid.labels, influence.samples(tally), influence)


def _covariances(scenarios: Sequence[TallyInfluence], grid: TallyGrid) -> Floats:
    """Return each group's covariance, without ever multiplying out a person's influence values."""
    n_groups = len(grid.labels)
    errors = list({id(x): x for scenario in scenarios for x in scenario.errors}.values())
    ends = np.cumsum([0, *map(len, errors)])
    columns = {id(x): range(*ends[at : at + 2]) for at, x in enumerate(errors)}
    cells = int(np.prod(scenarios[0].gradient.shape[1:3]))
    size = len(scenarios) * cells
    gradient = np.zeros((n_groups, size, ends[-1]))
    for at, scenario in enumerate(scenarios):
        places = [place for x in scenario.errors for place in columns[id(x)]]
        own_gradient = scenario.gradient.reshape(n_groups, cells, len(places))
        gradient[:, at * cells : (at + 1) * cells, places] = own_gradient

    products = _products(scenarios, errors, grid)
    direct, mixed = products[:, :size, :size], products[:, :size, size:]
    of_parameters = products[:, size:, size:].sum(axis=0)
    cross = (mixed + gradient @ of_parameters / 2) @ gradient.swapaxes(1, 2)
    return direct + cross + cross.swapaxes(1, 2)


def _products(scenarios: Sequence[TallyInfluence], errors: list[Floats], grid: TallyGrid) -> Floats:
    """Sum, by group, the products of people's values: in each scenario's cells, then in errors."""
    n_cells = int(np.prod(scenarios[0].gradient.shape[1:3]))
    kinds = [np.arange(n_cells) >= n_cells - x.events.shape[1] for x in scenarios]
    is_event = np.concatenate([*kinds, np.zeros(sum(map(len, errors)), dtype=bool)])
    events, n = sparse.hstack([x.events for x in scenarios], "csr"), int((~is_event).sum())
    group = grid.group
    sums = np.zeros((len(grid.labels), len(is_event), len(is_event)))  # with the events last
    step = max(_MOST_CELLS // n, 1024)
    for start in range(0, len(group), step):
        people = slice(start, min(start + step, len(group)))
        own = [x.own(people).reshape(people.stop - start, -1) for x in scenarios]
        values = np.hstack([*own, *(x[:, people].T for x in errors)]), events[people]
        for at in np.unique(group[people]).tolist():
            dense, rare = values if len(sums) == 1 else (x[group[people] == at] for x in values)
            sums[at, :n, :n] += dense.T @ dense
            sums[at, n:, :n] += rare.T @ dense
    for at, total in enumerate(sums):
        rare = events if len(sums) == 1 else events[group == at]
        total[:n, n:], total[n:, n:] = total[n:, :n].T, (rare.T @ rare).toarray()
    places = np.argsort(np.argsort(is_event, kind="stable"))
    return sums[:, places[:, np.newaxis], places]
