"""The joint error of the observed curve and of every strategy's, so that any can be contrasted."""

import numpy as np

from causalsurv._longitudinal.results.sandwich import TallyInfluence
from causalsurv._longitudinal.results.support import FEWEST
from causalsurv._longitudinal.results.tally import AT_RISK
from causalsurv._typing import Floats, Integers, Mask
from causalsurv.inference._influence import Influence
from causalsurv.iterated._passes import Estimates


def joint_errors(
    observed: TallyInfluence,
    risks: Floats,
    estimates: Estimates,
    group: Integers,
    targeted: Mask | None,
    method: str,
) -> tuple[Influence, Influence]:
    """Return the same directions of error in the observed tally, and in the risks.

    `risks` is by (strategy, group, cause, time). `targeted` marks the people who count, if the
    estimates are targeted: their variance then divides by n - 1, as ltmle's does.
    """
    own = observed.of_everybody()
    errors = np.vstack([np.zeros((0, len(group))), *observed.errors])
    found = []
    for at in range(risks.shape[1]):
        member = group == at
        of_data = observed.gradient[at] @ errors + np.moveaxis(own, 0, -1) * member
        row, scale = at, np.ones(len(group))
        if targeted is not None:
            n = int(np.count_nonzero(targeted & member))
            row, scale = 0, member * np.sqrt(n / max(n - 1, 1))
        values = np.zeros((*risks[:, at].shape, len(group)))
        for (strategy, cause, horizon), estimate in estimates.items():
            assert estimate.influence is not None
            if abs(risks[strategy, at, cause, horizon - 1]) > 0:  # neither missing nor an exact 0
                values[strategy, cause, horizon - 1] = estimate.influence[row] * scale
        both = np.vstack([x.reshape(-1, len(group)) for x in (of_data, values)])
        found.append(Influence.of([both.T], method).directions)
    # Groups are never compared, so their directions can share rows.
    most = max(map(len, found))
    joined = np.stack([np.pad(x, [(0, most - len(x)), (0, 0)]) for x in found], axis=1)
    first, second = np.split(joined, [own[0].size], axis=-1)
    first = first.reshape(most, len(found), *own.shape[1:])
    first = np.pad(first, [(0, 0), (0, 0), (AT_RISK, 0), (0, 0)])
    second = second.reshape(most, len(found), *risks[:, 0].shape).swapaxes(1, 2)
    return Influence(first, method), Influence(second, method)


def no_surer_than_counts(errors: Influence, risks: Floats, events: Floats) -> Influence:
    """Raise the error of a risk that rests on a few followers' events to that of their count.

    Influence values see only the events that happened. If those had small weights, they give an
    error far below what so few events can bear.
    """
    with np.errstate(all="ignore"):
        least = risks * np.sqrt((1 - risks) / events)
        factor = least / np.linalg.norm(errors.directions, axis=0)
    is_raised = (events < FEWEST) & np.isfinite(factor) & (factor > 1)
    return Influence(errors.directions * np.where(is_raised, factor, 1), errors.method)
