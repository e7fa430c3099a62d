"""What the g-formula can do to a variable. A list of interventions is a joint one."""

from causalsurv.gformula._interventions import (
    CarryForward,
    Dynamic,
    GracePeriod,
    Limit,
    Shift,
    Static,
    Threshold,
)
from causalsurv.gformula._rules import History

__all__ = [
    "CarryForward",
    "Dynamic",
    "GracePeriod",
    "History",
    "Limit",
    "Shift",
    "Static",
    "Threshold",
]
