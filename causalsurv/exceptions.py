"""The errors and warnings that causalsurv raises."""

__all__ = [
    "CausalSurvWarning",
    "DataError",
    "DataWarning",
    "EstimationError",
    "ExtrapolationWarning",
    "InferenceWarning",
    "ModelWarning",
    "SpecificationError",
]


class DataError(ValueError):
    """The table cannot be analysed as it is; the message says where, and what to do."""


class EstimationError(DataError):
    """The table is well formed but does not determine the estimate: no events, no root."""


class SpecificationError(ValueError):
    """An argument, formula or intervention is wrong."""


class CausalSurvWarning(UserWarning):
    """Base class of the warnings below, for filtering them together."""


class DataWarning(CausalSurvWarning):
    """The data disagree with what the specification or the method assumes."""


class ModelWarning(CausalSurvWarning):
    """A model lost a term, did not converge, or predicts some rows perfectly."""


class ExtrapolationWarning(CausalSurvWarning):
    """An estimate rests on values or times far from any in the data."""


class InferenceWarning(CausalSurvWarning):
    """An estimate or its interval needs care: failed replicates, several roots, a weak test."""
