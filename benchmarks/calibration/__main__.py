"""Run the simulation studies: ``python -m benchmarks.calibration [name ...]``."""

import argparse
import re
from importlib import import_module
from pathlib import Path

import pandas as pd

from benchmarks.calibration.study import as_markdown, run, summarise

METHODS = ["gformula", "gestimation", "mortality", "mediation"]
OUTPUT = Path(__file__).parents[1] / "output" / "calibration"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {METHODS}")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--resume", action="store_true", help="keep studies that have finished")
    options = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for name in options.names or METHODS:
        lines = []
        for study in import_module(f"benchmarks.calibration.{name}").STUDIES:
            saved = OUTPUT / f"{re.sub(r'[^a-z0-9]+', '_', study.name.lower())}.csv"
            if not (options.resume and saved.exists()):
                run(study, options.jobs).to_csv(saved, index=False)
            lines += summarise(study.name, pd.read_csv(saved))
        print(f"## {name}\n\n{as_markdown(lines)}", flush=True)
