"""scikit-learn estimators, made to look like our own regressions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit
from sklearn import config_context
from sklearn.base import ClassifierMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from causalsurv._checks import warn
from causalsurv._typing import Array, Floats
from causalsurv.exceptions import DataError, EstimationError, ModelWarning, SpecificationError
from causalsurv.formula._design import Design
from causalsurv.formula._terms import INTERCEPT

_MOST_REPEATED_ROWS = 50_000_000
_OVERFIT = 1.25  # held-out error over fitted error


@dataclass(frozen=True)
class Learner:
    """A fitted estimator and the design columns that it sees."""

    estimator: Any
    columns: list[int]
    n_levels: int = 0
    sigma: float = np.nan

    @classmethod
    def classify(cls, estimator: Any, X: Design, y: Array, weights: Floats, seed: int) -> "Learner":
        """Fit a classifier to levels numbered from 0."""
        if not hasattr(estimator, "predict_proba"):
            raise SpecificationError(
                f"The estimator of {X._label} must be a classifier with predict_proba, "
                f"not {type(estimator).__name__}."
            )
        y, columns = y.astype(int), _columns(estimator, X)
        if np.count_nonzero(np.bincount(y, weights)) < 2:
            raise EstimationError(f"The resample has only one of the levels of {X._label}.")
        fitted = _fit(estimator, X, columns, y, weights, seed)
        return cls(fitted, columns, n_levels=max(int(y.max()) + 1, 2))

    @classmethod
    def regress(
        cls, estimator: Any, X: Design, y: Floats, weights: Floats, seed: int, check: bool
    ) -> "Learner":
        """Fit a regressor; with `check`, warn if its residuals understate the real spread."""
        last = _last_step(estimator)
        classifies = isinstance(last, ClassifierMixin) or hasattr(last, "predict_proba")
        if classifies or not hasattr(estimator, "predict"):
            raise SpecificationError(
                f"The estimator of {X._label} must be a regressor, not {type(estimator).__name__}."
            )
        columns = _columns(estimator, X)

        def error(fit_weights: Floats, test_weights: Floats) -> tuple[Any, float]:
            fitted = _fit(estimator, X, columns, y, fit_weights, seed)
            residuals = y - cls(fitted, columns).mean(X)
            return fitted, float(np.sqrt(np.average(residuals**2, weights=test_weights)))

        fitted, sigma = error(weights, weights)
        if check and (n := np.count_nonzero(weights)) >= 200:
            held_out = np.cumsum(weights > 0) * 20 // n % 5 == 0  # runs, to keep people together
            honest = error(weights * ~held_out, weights * held_out)[1]
            if honest > _OVERFIT * sigma + 1e-8 * np.std(y):
                warn(
                    f"The estimator of {X._label} overfits: its residual spread is {sigma:.3g} on "
                    f"its own rows and {honest:.3g} on others, so its draws vary too little. "
                    "Regularise it.",
                    ModelWarning,
                )
        return cls(fitted, columns, sigma=sigma)

    def mean(self, X: Design) -> Floats:
        """Return a regressor's prediction."""
        predicted = self.estimator.predict(X.to_numpy()[:, self.columns])
        return _finite(np.ravel(predicted).astype(float), X)

    def shares(self, X: Design) -> Floats:
        """Return the probability of each level, one level to a row."""
        shares = np.zeros((self.n_levels, len(X)))
        predicted = self.estimator.predict_proba(X.to_numpy()[:, self.columns])
        shares[np.asarray(self.estimator.classes_, dtype=int)] = np.transpose(predicted)
        return _finite(shares, X)

    def log_odds(self, X: Design) -> Floats:
        """Return the log odds of level 1."""
        return logit(np.clip(self.shares(X)[1], 0, 1))


def _finite(predicted: Floats, X: Design) -> Floats:
    if not np.isfinite(predicted).all():
        raise EstimationError(f"The estimator of {X._label} predicted a value that is not finite.")
    return predicted


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator.steps[-1][1]) if isinstance(estimator, Pipeline) else estimator


def _columns(estimator: Any, X: Design) -> list[int]:
    """Leave the intercept to the estimator, unless it declines to fit one."""
    own_intercept = getattr(_last_step(estimator), "fit_intercept", True) and len(X.columns) > 1
    return [at for at, name in enumerate(X.columns) if not (own_intercept and name == INTERCEPT)]


def _weight_argument(estimator: Any) -> str | None:
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def _fit(
    estimator: Any, X: Design, columns: list[int], y: Array, weights: Floats, seed: int
) -> Any:
    estimator = clone(estimator)
    unseeded = [
        name
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    estimator.set_params(**dict.fromkeys(unseeded, seed))
    rows, options = np.flatnonzero(weights), {}
    if not len(rows):
        raise EstimationError(f"No rows are left to fit {X._label}.")
    # A forest's draws depend on the order of its rows, so that must not depend on ids. It is
    # shuffled because an estimator's own cross-validation would go wrong on sorted rows.
    features = X.to_numpy()[:, columns]
    rows = rows[np.lexsort([weights[rows], y[rows], *features[rows].T])]
    rows = np.random.default_rng(0).permutation(rows)
    if (weights[rows] != 1).any():
        if argument := _weight_argument(estimator):
            options[argument] = weights[rows]
        elif (weights % 1 == 0).all() and weights.sum() <= _MOST_REPEATED_ROWS:
            rows = np.repeat(rows, weights[rows].astype(int))
        else:
            raise DataError(
                f"The estimator of {X._label} takes no sample_weight, so weights must be small "
                "whole numbers, by which rows can be repeated. Choose an estimator that takes it."
            )
    with config_context(enable_metadata_routing=False):
        estimator.fit(features[rows], y[rows], **options)
    return estimator
