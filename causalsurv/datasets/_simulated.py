"""What every generator returns."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class SimulatedData:
    """A simulated table and the answers that an estimator should find in it.

    Attributes
    ----------
    data : pandas.DataFrame
        What an analyst would see.
    truth : dict of str to float
        True values, from the generating process and no estimator. Each generator lists its keys.
    """

    data: pd.DataFrame
    truth: dict[str, float]
