"""Ranking candidate models for one variable by Akaike's criterion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from causalsurv._checks import check_option
from causalsurv.exceptions import SpecificationError
from causalsurv.formula._parsing import parse_formula
from causalsurv.gformula._analysis import Data
from causalsurv.gformula._fitting import Stratum
from causalsurv.gformula._ordering import Ordering
from causalsurv.gformula._specification import in_stratum
from causalsurv.models._fitting import response_of


def rank_by_aic(data: Data, candidates: Sequence[Any]) -> pd.DataFrame:
    """Fit each candidate on the rows that the g-formula would give it, in each stratum."""
    spec = data.spec
    candidates = [candidates] if isinstance(candidates, str) else list(candidates)
    names = {
        parse_formula(c).response if isinstance(c, str) else response_of(c) for c in candidates
    }
    if len(names) != 1 or None in names:
        raise SpecificationError(
            'Give candidates for one variable, such as ["y ~ x", "y ~ x + z"].'
        )
    models = {k: m for k, m in (spec.covariates | spec.events).items() if k not in spec.derived}
    name = str(names.pop())
    check_option("The candidates' variable", name, models)
    ordering, rows = Ordering(spec, data.cohort.panel), []
    for _, stratum in Stratum.each(data.cohort, spec):
        template, fitted_rows = in_stratum(models[name], stratum.label), []
        for at, candidate in enumerate(candidates):
            if isinstance(candidate, str):
                candidate = clone(template).set_params(formula=candidate)
            fitted, training = stratum.prepare(candidate, seed=0).fit()
            ordering.check_models({name: fitted}, {})
            fitted_rows.append(training.rows)
            if not hasattr(fitted, "aic_") or not np.array_equal(training.rows, fitted_rows[0]):
                raise SpecificationError(
                    "AIC compares maximum-likelihood fits to the same rows. Give all candidates "
                    "one where=; to compare plugged-in estimators, cross-validate score."
                )
            group = "all" if stratum.label is None else str(stratum.label)
            rows.append((group, at, type(fitted).__name__, fitted.formula, fitted.aic_))
    table = pd.DataFrame(rows, columns=["group", "candidate", "model", "formula", "aic"])
    if spec.strata_col is not None:
        combine = {"model": lambda x: "/".join(x.unique()), "formula": "first", "aic": "sum"}
        total = table.groupby("candidate", as_index=False).agg(combine).assign(group="all")
        table = pd.concat([total[table.columns], table], ignore_index=True)
    table["delta_aic"] = table["aic"] - table.groupby("group")["aic"].transform("min")
    order = np.lexsort((table["aic"], pd.factorize(table["group"])[0]))
    return table.iloc[order].reset_index(drop=True)
