"""The bootstrap, and what else the estimators share to put intervals on estimates."""

from causalsurv.inference._bootstrap import Bootstrap
from causalsurv.inference._replicates import BootstrapResult

__all__ = ["Bootstrap", "BootstrapResult"]
