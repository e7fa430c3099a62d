"""One lagged term's coefficient in a Cox or Weibull model, fitted by lifelines.

lifelines gets independent, orthonormal columns: it refuses redundant ones, and its optimisers stop
short on terms such as calendar year.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalsurv._checks import check_integer, check_number, show, show_some, warn
from causalsurv._typing import Array, Integers, Mask
from causalsurv.data._panel import Panel
from causalsurv.exceptions import EstimationError, ModelWarning, SpecificationError
from causalsurv.formula._compiler import Compiler
from causalsurv.formula._design import StoredDesign
from causalsurv.formula._evaluator import Evaluator
from causalsurv.formula._nodes import Node
from causalsurv.formula._parsing import parse_formula
from causalsurv.formula._terms import INTERCEPT, Terms, compile_terms
from causalsurv.formula._vocabulary import as_number, lag
from causalsurv.models._regressors import Regressors

_MAX_STRATA = 100  # each adds two parameters to a Weibull model


def check_lags(lags: Any) -> list[int]:
    """Return one lag or several as a list."""
    listed = list(lags) if isinstance(lags, Iterable) else [lags]
    if not listed:
        raise SpecificationError("lags is empty; give at least one.")
    return list(dict.fromkeys(check_integer("lags", n, lowest=0) for n in listed))


@dataclass(frozen=True)
class LaggedRegression:
    """A table with what all of its models share. `clock` and `stratum` have a value per row."""

    panel: Panel
    compiler: Compiler
    covariates: str
    clock: Integers
    stratum: Integers
    strata: list[Any]
    fill: float | None

    @classmethod
    def read(
        cls,
        X: Any,
        id_col: Any,
        time_col: Any,
        covariates: Any,
        time_scale: Any,
        strata_col: Any,
        fill: Any,
    ) -> "LaggedRegression":
        """Check the table and the arguments."""
        panel = Panel(X, id_col, time_col)
        compiler = Compiler(Evaluator(panel))
        covariates = "1" if covariates is None else covariates
        if parse_formula(covariates).response is not None:
            raise SpecificationError('covariates has only terms, as in "sex + year".')
        stratum, strata = np.zeros(panel.n_rows, dtype=np.intp), ["all"]
        if strata_col is not None:
            positions, strata = panel.groups(strata_col)
            stratum = panel.per_person(strata_col, positions)[panel.person]
        clock = panel.period if time_scale is None else _read_clock(panel, compiler, time_scale)
        fill = None if fill is None else check_number("fill", fill)
        return cls(panel, compiler, covariates, clock, stratum, strata, fill)

    def expression(self, text: Any) -> Node:
        """Compile a column's name or an expression."""
        return _compile(self.compiler, text)

    def cox(self, term: Node, n: int, rows: Mask, event: Mask) -> tuple[float, float]:
        """Return the log hazard ratio of a term lagged n periods, and its standard error."""
        from lifelines import CoxTimeVaryingFitter

        rows, design = self._design(term, n, rows, event, f"the Cox model at lag {n}")
        start, stratum = self.clock[rows], self.stratum[rows]
        # Only differences within a risk set count, so age on the age scale is redundant.
        risk_set = stratum * (start.max() + 1) + start
        risk_set[~np.isin(risk_set, risk_set[event[rows]])] = -1
        frame, scale = _independent_columns(design, risk_set)
        frame = frame.assign(start=start, stop=start + 1, event=event[rows], stratum=stratum)
        with _our_messages(design._label):
            fitter = CoxTimeVaryingFitter().fit(
                frame[risk_set >= 0], "event", strata="stratum", fit_options={"precision": 1e-11}
            )
        return scale * fitter.params_["term"], abs(scale) * fitter.standard_errors_["term"]

    def weibull(self, term: Node, n: int, rows: Mask, event: Mask) -> tuple[float, float]:
        """Return the log time ratio and its standard error; row k covers the time up to k."""
        from lifelines import WeibullAFTFitter

        rows, design = self._design(term, n, rows, event, f"the Weibull model at lag {n}")
        levels, stratum = np.unique(self.stratum[rows], return_inverse=True)
        self._check_weibull_strata(levels, np.bincount(stratum, event[rows]), design._label)
        frame, scale = _independent_columns(design, stratum)
        indicators = {f"stratum{at}": stratum == at for at in range(1, len(levels))}
        start = self.clock[rows] - 1.0
        frame = frame.assign(**indicators, start=start, event=event[rows]).astype(float)
        frame["stop"] = start + np.where(event[rows], 0.5, 1.0)
        with _our_messages(design._label):
            fitter = WeibullAFTFitter().fit(
                frame,
                "stop",
                "event",
                entry_col="start",
                ancillary=" + ".join(["1", *indicators]),
                fit_options={"ftol": 1e-14, "maxiter": 1000},
            )
        at = ("lambda_", "term")
        return scale * fitter.params_[at], abs(scale) * fitter.standard_errors_[at]

    def _design(
        self, term: Node, n: int, rows: Mask, event: Mask, label: str
    ) -> tuple[Mask, StoredDesign]:
        """Return the rows on which the lag is known, and the design there with that term last."""
        panel, evaluator = self.panel, self.compiler.evaluator
        if self.fill is None:
            rows = rows & (np.arange(panel.n_rows) - panel.first_row[panel.person] >= n)
        if not event[rows].any():
            raise EstimationError(f"There is no event for {label}. Check the coding, or the lag.")
        formula = self.covariates.replace("{lag}", str(n))
        terms = compile_terms(f"{formula} + 1", Compiler(evaluator, rows))
        assert terms.names[0] == INTERCEPT
        name = f"{', '.join(sorted(term.variables))}, lag {n}"
        nodes = (*terms.nodes[1:], lag(term, n, self.fill))
        terms = Terms((*terms.names[1:], name), nodes, terms.single_level)
        design = StoredDesign.build(terms, label, evaluator, rows)
        values = design.values[-1]
        if any((values[event[rows]] == end).all() for end in (values.min(), values.max())):
            raise EstimationError(
                f"In {label}, every event has the value {show(values[event[rows]][0])} of "
                f"{name!r}, so its ratio has no finite estimate. Try another lag."
            )
        return rows, design

    def _check_weibull_strata(self, levels: Integers, events: Array, label: str) -> None:
        if len(levels) > _MAX_STRATA:
            raise SpecificationError(
                f"strata_col has {len(levels):,} levels, beyond the limit of {_MAX_STRATA}."
            )
        if not events.all():
            empty = show_some(self.strata[at] for at in levels[events == 0])
            raise EstimationError(
                f"Nobody leaves work in stratum {empty}, so {label} has no shape there. Merge it "
                "with another, or leave it out."
            )


def _compile(compiler: Compiler, text: Any) -> Node:
    is_name = not isinstance(text, str) or text in compiler.evaluator.table.names
    return as_number(compiler.variable(text) if is_name else compiler.expression(text))


def _read_clock(panel: Panel, compiler: Compiler, time_scale: Any) -> Integers:
    clock = compiler.evaluator.column(_compile(compiler, time_scale))
    entry = clock[panel.baseline_row][panel.person]
    panel.refuse(
        ~((np.abs(clock - panel.period - entry) <= 1e-4) & (entry >= 0)) & panel.followed,
        time_scale,
        "must start at 0 or more and rise by 1 each period, as the time scale, but does not",
        "Measure it in periods, as in 'age_at_entry + period'.",
    )
    return np.floor(entry + 1e-9).astype(np.intp) + panel.period


def _independent_columns(design: StoredDesign, groups: Integers) -> tuple[pd.DataFrame, float]:
    """Return columns that span the design within groups; rows of group -1 do not count.

    The coefficient of the last, "term", times the number returned is that of the design's last.
    """
    position = np.unique(groups, return_inverse=True)[1]
    means = np.array([np.bincount(position, x) for x in design.values]) / np.bincount(position)
    centred = (design.values - means[:, position]) * (groups >= 0)
    centred[np.abs(centred).max(axis=1) <= 1e-10 * np.abs(design.values).max(axis=1)] = 0
    *names, term = design.columns
    terms = replace(design._terms, names=(INTERCEPT, *names))
    covariates = StoredDesign(terms, design._label, np.vstack([np.ones(len(groups)), centred[:-1]]))
    kept = Regressors(covariates).kept[1:] - 1
    q, r = np.linalg.qr(centred[[*kept, -1]].T)
    if abs(r[-1, -1]) <= 1e-9 * np.linalg.norm(centred[-1]):
        raise EstimationError(
            f"In {design._label}, {term!r} does not vary apart from the time, the strata and the "
            "covariates. Remove the covariate that repeats it."
        )
    size = np.sqrt(len(q))
    return pd.DataFrame(q * size, columns=[*(f"x{at}" for at in kept), "term"]), size / r[-1, -1]


@contextmanager
def _our_messages(label: str) -> Iterator[None]:
    """Replace lifelines' complaints, which name columns that the user never saw."""
    from lifelines.exceptions import ConvergenceError

    remedy = "Look for a term that predicts the event perfectly, or merge sparse levels or strata."
    try:
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            yield
    except ConvergenceError:
        raise EstimationError(f"The fit of {label} did not converge. {remedy}") from None
    if any(x.category.__module__.startswith("lifelines") for x in caught):
        warn(f"The fit of {label} may not have converged. {remedy}", ModelWarning)
