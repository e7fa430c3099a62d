"""Peers' results and their data, which are other people's and so live outside the project."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(
    os.environ.get("CAUSALSURV_REFERENCE", Path(__file__).parents[2] / "shared" / "reference")
)
ABSENT = "the peers' data may not be redistributed; set CAUSALSURV_REFERENCE to their folder"
needs_reference = pytest.mark.skipif(not FOLDER.is_dir(), reason=ABSENT)


def cases(name):
    """The cases of one JSON file, as parameters for a test."""
    if not FOLDER.is_dir():
        return [pytest.param(None, marks=needs_reference)]
    loaded = json.loads((FOLDER / f"{name}.json").read_text())
    return [pytest.param(case, id=case["name"]) for case in loaded]


def read(name):
    return pd.read_csv(FOLDER / "data" / name)


def build(spec):
    """Turn a case's `spec` into constructor arguments."""
    from causalsurv import models

    if isinstance(spec, list):
        return [build(item) for item in spec]
    if not isinstance(spec, dict):
        return spec
    arguments = {key: build(value) for key, value in spec.items()}
    if "model" in arguments:
        return getattr(models, arguments.pop("model"))(**arguments)
    if "kind" in arguments:
        from causalsurv import interventions

        return getattr(interventions, arguments.pop("kind"))(**arguments)
    return arguments
