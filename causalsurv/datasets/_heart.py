"""The Stanford heart transplant cohort, one row per patient and period."""

import numpy as np
import pandas as pd

from causalsurv._checks import check_integer, check_number

_DAYS_IN_YEAR = 365.25
_AGE_CENTRE = 48  # the source stores age less this


def load_heart_transplant(period_days: int = 7) -> pd.DataFrame:
    """Load 103 patients accepted for a heart transplant at Stanford between 1967 and 1974.

    Follow-up starts at acceptance. The data are those of Crowley and Hu (J Am Stat Assoc 1977;
    72:27), as lifelines ships them.

    A period counts as transplanted only if the operation came before it began, so time spent
    waiting is never credited to the transplant. The price is that a death in the period of the
    operation counts as a death while waiting, which flatters transplantation: 3 of the 75 deaths
    with weekly periods, and 8 with 30-day ones. Nobody is transplanted in period 0.

    Follow-up ends with each patient's last whole period before the study closed, whether they
    then lived or died. Periods of up to 11 days keep every patient and every death.

    Parameters
    ----------
    period_days : int, default 7
        The length of a period, from 1 to 365 days.

    Returns
    -------
    pandas.DataFrame
        With these columns:

        - ``id``, ``period``: the patient, and periods since acceptance, from 0.
        - ``age``: age at acceptance, in years.
        - ``year``: the date of acceptance, in years since the programme began.
        - ``surgery``: 1 after earlier bypass surgery.
        - ``end``: potential follow-up, in whole periods from acceptance to the study's close.
        - ``transplant``: 1 if the patient had a new heart when the period began.
        - ``length``: the share of the period that was followed; 1 except at a death or loss.
        - ``lost``: 1 in the period in which either of two patients was lost to follow-up.
        - ``dead``: 1 in the period of death.

    Examples
    --------
    >>> data = load_heart_transplant()
    >>> data["id"].nunique(), int(data["dead"].sum())
    (103, 75)
    """
    check_integer("period_days", period_days)
    check_number("period_days", period_days, 1, 365)
    patients = _read_patients()
    patients["end"] = (patients["potential_days"] // period_days).astype(int)
    patients["time"] = patients["days"] / period_days
    n_rows = np.minimum(np.ceil(patients["time"]), patients["end"]).astype(int)

    rows = patients.loc[patients.index.repeat(n_rows)].reset_index()
    rows["period"] = rows.groupby("id").cumcount()
    rows["transplant"] = (rows["transplant_day"] <= rows["period"] * period_days).astype(int)
    remaining = rows["time"] - rows["period"]
    rows["length"] = remaining.clip(upper=1)
    for event in ("lost", "dead"):
        rows[event] = (rows[event] & (remaining <= 1)).astype(int)
    baseline = ["age", "year", "surgery", "end"]
    return rows[["id", "period", *baseline, "transplant", "length", "lost", "dead"]]


def _read_patients() -> pd.DataFrame:
    """Return one row per patient, with times in days."""
    from lifelines.datasets import load_stanford_heart_transplants

    spells = load_stanford_heart_transplants().sort_values(["id", "start"])
    last = spells.groupby("id").last()
    accepted = (last["year"] * _DAYS_IN_YEAR).round()
    # All survivors but two were last seen on one calendar day, which is thus the study's close.
    potential_days = (accepted + last["stop"]).max() - accepted
    return pd.DataFrame(
        {
            "age": last["age"] + _AGE_CENTRE,
            "year": last["year"],
            "surgery": last["surgery"],
            "transplant_day": last["start"].where(last["transplant"] == 1, np.inf),
            "days": last["stop"],
            "potential_days": potential_days,
            "lost": (last["event"] == 0) & (last["stop"] < potential_days),
            "dead": last["event"] == 1,
        }
    )
