"""Observed against expected deaths: the standardised and the causal mortality ratio."""

from causalsurv.mortality._calculator import CMRCalculator
from causalsurv.mortality._rate_table import RateTable

__all__ = ["CMRCalculator", "RateTable"]
