"""A cohort with treatment-confounder feedback."""

import numpy as np
import pandas as pd
from scipy.special import expit

from causalsurv._checks import check_integer, check_number
from causalsurv._typing import Array, Floats, RandomState
from causalsurv.datasets._simulated import SimulatedData
from causalsurv.inference._seeds import root_seed, stream

_ILL_AT_BASELINE = 0.4


def make_feedback_cohort(
    n_people: int = 5_000,
    *,
    n_periods: int = 6,
    effect: float = 1.0,
    random_state: RandomState = None,
) -> SimulatedData:
    """Simulate a cohort in which illness prompts treatment, and treatment relieves illness.

    Illness L raises the chance of treatment A and of death Y. Treatment lowers the hazard a
    little directly and much more by making later illness rarer. A regression that leaves L out is
    confounded, and one that adjusts for it blocks most of the effect. These models are correct:
    ``L ~ lag(L) + lag(A)``, ``A ~ L + lag(A)`` and ``Y ~ L + A``.

    Parameters
    ----------
    n_people : int, default 5,000
        The size of the cohort.
    n_periods : int, default 6
        The length of follow-up.
    effect : float, default 1
        Multiplies both of treatment's effects on the log-odds scale; 0 gives the null.
    random_state : int, optional
        The seed.

    Returns
    -------
    SimulatedData
        `data` has the columns id, t, L, A and Y. `truth` has the exact risks by the end of
        follow-up, ``risk_natural_course``, ``risk_never`` and ``risk_always``, and the
        ``risk_difference`` and ``risk_ratio`` of always against never.

    Examples
    --------
    >>> cohort = make_feedback_cohort(100, random_state=0)
    >>> list(cohort.data), round(cohort.truth["risk_ratio"], 2)
    (['id', 't', 'L', 'A', 'Y'], 0.4)
    """
    n, effect = check_integer("n_people", n_people), check_number("effect", effect)
    rng = stream(root_seed(random_state))
    ids, ill, treated = np.arange(n), rng.random(n) < _ILL_AT_BASELINE, np.zeros(n, dtype=bool)
    periods = []
    for t in range(check_integer("n_periods", n_periods)):
        if t:
            ill = rng.random(len(ids)) < _illness(ill, treated, effect)
        treated = rng.random(len(ids)) < _treatment(ill, treated)
        dead = rng.random(len(ids)) < _death(ill, treated, effect)
        periods.append(pd.DataFrame({"id": ids, "t": t, "L": ill, "A": treated, "Y": dead}))
        ids, ill, treated = ids[~dead], ill[~dead], treated[~dead]
    data = pd.concat(periods).astype(np.int64).sort_values(["id", "t"], ignore_index=True)
    strategies = {"natural_course": None, "never": 0, "always": 1}
    truth = {f"risk_{name}": _exact_risk(a, n_periods, effect) for name, a in strategies.items()}
    truth["risk_difference"] = truth["risk_always"] - truth["risk_never"]
    truth["risk_ratio"] = truth["risk_always"] / truth["risk_never"]
    return SimulatedData(data, truth)


def _illness(was_ill: Array, was_treated: Array, effect: float) -> Floats:
    return expit(-0.3 + 1.5 * was_ill - 2.0 * effect * was_treated)


def _treatment(ill: Array, was_treated: Array) -> Floats:
    return expit(-1.5 + 2.0 * ill + 1.5 * was_treated)


def _death(ill: Array, treated: Array, effect: float) -> Floats:
    return expit(-4.0 + 2.0 * ill - 0.3 * effect * treated)


def _exact_risk(strategy: int | None, n_periods: int, effect: float) -> float:
    """Follow the share of survivors in each state, with L on rows and A on columns."""
    ill, treated = np.array([[0.0], [1.0]]), np.array([[0.0, 1.0]])
    # Between a period's L and its A, the columns still hold the treatment of the period before.
    alive = np.array([[1 - _ILL_AT_BASELINE, 0], [_ILL_AT_BASELINE, 0]])
    for _ in range(n_periods):
        chance = _treatment(ill, treated) if strategy is None else strategy
        alive = np.column_stack([(alive * p).sum(axis=1) for p in (1 - chance, chance)])
        alive *= 1 - _death(ill, treated, effect)
        chance = _illness(ill, treated, effect)
        alive = np.vstack([(alive * p).sum(axis=0) for p in (1 - chance, chance)])
    return float(1 - alive.sum())
