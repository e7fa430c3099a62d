"""An exercise trial in which those in worse health adhere less, and drop out more."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit

from causalsurv._checks import check_integer, check_number
from causalsurv._typing import Array, Floats, RandomState
from causalsurv.datasets._simulated import SimulatedData
from causalsurv.inference._seeds import root_seed, stream

_MINUTES = {"control": 30.0, "intensive": 45.0}  # a day, at least, by each arm's protocol
_EVENTS = ("lost", "dead", "diabetes")  # in their order within a period
_N_VISITS = 6
_PEOPLE_FOR_TRUTH = 200_000


def make_adherence_trial(
    n_people: int = 4_000, *, effect: float = 1.0, random_state: RandomState = None
) -> SimulatedData:
    """Simulate a trial of exercise to prevent diabetes, with non-adherence and dropout.

    Participants are told to exercise for at least 30 minutes a day (``control``) or 45
    (``intensive``), and are seen at six visits. Exercise protects against diabetes, partly by
    preventing hypertension. People with hypertension exercise less, drop out more and get diabetes
    sooner, so censoring people when they stop adhering leaves a healthier group.

    These models, fitted in each arm, are correct:

    - ``hypertension ~ age + lag(exercise)``, absorbing
    - ``exercise ~ hypertension + lag(exercise) + visit``, two-part log-normal
    - ``lost ~ hypertension + exercise``, then ``dead ~ age + hypertension``, then
      ``diabetes ~ age + hypertension + cumavg(exercise) + visit``

    Parameters
    ----------
    n_people : int, default 4,000
        The number of participants, half in each arm.
    effect : float, default 1
        Multiplies the effects of exercise on health, from 0 (none) to 3.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    SimulatedData
        `data` has one row per participant and ``visit`` (0 to 5): ``id``, ``arm``, ``age`` at
        randomisation, ``hypertension``, ``exercise`` in minutes a day, and whether the person was
        ``lost``, ``dead`` or diagnosed with ``diabetes`` before the next visit.

        `truth` is about diabetes by the end, with death competing and nobody lost. It has
        ``risk_{scenario}_{arm}``, and ``risk_difference_{scenario}`` and ``risk_ratio_{scenario}``
        for intensive against control. The scenario is ``natural_course``, which is the effect of
        assignment, or ``per_protocol``, in which exercise is raised to the arm's minimum whenever
        it would fall short. The values come from 200,000 simulated people, once per process, and
        have a Monte Carlo error below 0.001.

    Examples
    --------
    >>> truth = make_adherence_trial(200, random_state=0).truth
    >>> truth["risk_ratio_per_protocol"] < truth["risk_ratio_natural_course"] < 1
    True
    """
    n = check_integer("n_people", n_people, lowest=2)
    effect = check_number("effect", effect, 0, 3)
    rng = stream(root_seed(random_state))
    arm = np.array(list(_MINUTES), dtype=object)[rng.permutation(n) % 2]
    present, visits = np.ones(n, dtype=bool), []
    for visit, state in enumerate(_live(arm == "intensive", 0.0, effect, rng)):
        seen = present.copy()
        for name in _EVENTS:
            happens = present & (rng.random(n) < state[name])
            state[name], present = happens.astype(int), present & ~happens
        visits.append(pd.DataFrame({"id": np.arange(n), "visit": visit, "arm": arm} | state)[seen])
    data = pd.concat(visits).sort_values(["id", "visit"], ignore_index=True)
    return SimulatedData(data, dict(_truth(effect)))


def _live(
    intensive: Array, minimum: float, effect: float, rng: np.random.Generator
) -> Iterator[dict[str, Array]]:
    """Yield everyone's state at each visit, with the hazard of each event if still at risk."""
    n = len(intensive)
    age = rng.integers(40, 71, n)
    older = (age - 55) / 10
    hypertension = rng.random(n) < expit(-1.0 + 0.3 * older)
    exercise, total = np.full(n, 40.0), np.zeros(n)
    for visit in range(_N_VISITS):
        if visit:
            onset = expit(-2.2 + 0.3 * older - 0.02 * effect * (exercise - 35))
            hypertension = hypertension | (rng.random(n) < onset)
        # The harder programme is given up more often, above all by those with hypertension.
        willing = 2.4 - 0.4 * intensive - (1.0 + 1.2 * intensive) * hypertension
        active = rng.random(n) < expit(willing + 0.02 * exercise - 0.1 * visit)
        centre = 3.6 + 0.33 * intensive - 0.2 * hypertension + 0.002 * exercise - 0.01 * visit
        exercise = np.maximum(active * rng.lognormal(centre, 0.2), minimum)
        total = total + exercise
        protection = 0.03 * effect * (total / (visit + 1) - 35)
        yield {
            "age": age,
            "hypertension": hypertension.astype(int),
            "exercise": exercise,
            "lost": expit(-3.0 + 1.4 * hypertension - 0.015 * exercise),
            "dead": expit(-4.8 + 0.6 * older + 0.6 * hypertension),
            "diabetes": expit(-3.9 + 0.2 * older + 1.5 * hypertension + 0.05 * visit - protection),
        }


@lru_cache(maxsize=32)
def _truth(effect: float) -> dict[str, float]:
    truth: dict[str, float] = {}
    for scenario, adhering in [("natural_course", False), ("per_protocol", True)]:
        control, intensive = (
            _risk(arm == "intensive", adhering * minutes, effect)
            for arm, minutes in _MINUTES.items()
        )
        truth |= {
            f"risk_{scenario}_control": control,
            f"risk_{scenario}_intensive": intensive,
            f"risk_difference_{scenario}": intensive - control,
            f"risk_ratio_{scenario}": intensive / control,
        }
    return truth


def _risk(intensive: bool, minimum: float, effect: float) -> float:
    at_risk: Floats = np.ones(_PEOPLE_FOR_TRUTH)
    risk, arm = 0.0, np.full(_PEOPLE_FOR_TRUTH, intensive)
    for state in _live(arm, minimum, effect, np.random.default_rng(0)):
        at_risk = at_risk * (1 - state["dead"])
        risk += float(np.mean(at_risk * state["diabetes"]))
        at_risk = at_risk * (1 - state["diabetes"])
    return risk
