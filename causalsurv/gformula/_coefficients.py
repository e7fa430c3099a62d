"""Saving fitted coefficients as JSON, and using them in place of a fit.

docs/trials.md describes the format. Any change to it needs a new version, and a migration here.
"""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from causalsurv._checks import show
from causalsurv._typing import Floats
from causalsurv.exceptions import DataError, SpecificationError
from causalsurv.gformula._analysis import Analysis
from causalsurv.gformula._fitting import Trainings, parameters_of, vector_of
from causalsurv.models._storage import from_record, numbers, to_record

FilePath: TypeAlias = str | os.PathLike[str]

_FORMAT = "causalsurv coefficients"
_VERSION = 1


def describe(analysis: Analysis, known: dict[str, Floats]) -> dict[str, Any]:
    """Return one analysis's models, and its replicates' parameters, as plain data."""
    models, strata = analysis.simulator.models, analysis.data.cohort.strata
    for component in (component for each in models for component in each.values()):
        if vector_of(component) is None:
            raise SpecificationError(
                f"There are no coefficients to save for {component._compiled.label}, a "
                "plugged-in estimator or a component of your own. Pickle the estimator instead."
            )
    prepared = analysis.trainings(fit=False).by_stratum
    records = [
        {"stratum": None if label is None else str(label), **to_record(component, trainings[name])}
        for label, each, trainings in zip(strata, models, prepared, strict=True)
        for name, component in each.items()
    ]
    return {"models": records, "replicates": {key: numbers(x) for key, x in known.items()}}


def restore(
    saved: dict[str, Any], trainings: Trainings, strata: list[Any]
) -> tuple[Trainings, dict[str, Floats]]:
    """Give prepared models their saved coefficients; also return the replicates' parameters."""
    try:
        records = {(record["stratum"], record["variable"]): record for record in saved["models"]}
        restored = []
        for label, each in zip(strata, trainings.by_stratum, strict=True):
            restored.append(dict(each))
            for name, training in each.items():
                record = records.pop((None if label is None else str(label), name), None)
                if record is None:
                    raise SpecificationError(f"The saved coefficients lack {training.X._label}.")
                restored[-1][name] = replace(training, component=from_record(record, training))
        if records:
            extra = next(iter(records))[1]
            raise SpecificationError(f"The saved coefficients have a further model, for {extra!r}.")
        trainings = Trainings(restored)
        size = np.size(parameters_of(trainings.models))  # type: ignore[arg-type]
        known = {k: np.array(x, dtype=float).reshape(size) for k, x in saved["replicates"].items()}
    except (SpecificationError, DataError):
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"The saved coefficients are damaged ({error!r}). Fit afresh.") from None
    return trainings, known


def write(path: FilePath, analyses: dict[str, dict[str, Any]]) -> None:
    """Save analyses by group, replacing the file only once the new one is complete."""
    content = {"format": _FORMAT, "version": _VERSION, "groups": analyses}
    unfinished = Path(f"{os.fspath(path)}.{os.getpid()}.tmp")
    try:
        unfinished.write_text(json.dumps(content, allow_nan=False), encoding="utf-8")
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def read(path: FilePath, groups: list[str]) -> dict[str, dict[str, Any]]:
    """Return the saved analyses, which must be for exactly these groups."""
    name = show(os.fspath(path))
    try:
        content = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise DataError(f"{name} is not JSON, or is cut short: {error}.") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise DataError(f"{name} was not written by save_coefficients.")
    if content.get("version") != _VERSION:
        raise DataError(
            f"{name} has format version {show(content.get('version'))}, and this release reads "
            f"version {_VERSION}. Upgrade causalsurv."
        )
    saved = content.get("groups")
    if not isinstance(saved, dict) or set(saved) != set(groups):
        raise SpecificationError(f"{name} was not saved by this kind of estimator with these arms.")
    return saved
