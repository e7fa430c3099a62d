import numpy as np
import pandas as pd

from causalsurv.data._panel import Panel
from causalsurv.data._table import Table
from causalsurv.formula._compiler import Compiler
from causalsurv.formula._design import StoredDesign
from causalsurv.formula._evaluator import Evaluator
from causalsurv.formula._nodes import walk
from causalsurv.formula._stepper import Stepper
from causalsurv.formula._terms import compile_terms


def evaluator_of(frame):
    return Evaluator(Panel(frame, "id", "t") if "t" in frame else Table(frame))


def design(formula, frame, new=None):
    """The design that is learnt on `frame`, on its followed rows or those of `new`."""
    evaluator = evaluator_of(frame)
    terms = compile_terms(formula, Compiler(evaluator))
    evaluator = evaluator if new is None else evaluator_of(new)
    built = StoredDesign.build(terms, "the model", evaluator, evaluator.table.followed)
    return pd.DataFrame(built.to_numpy(), columns=built.columns)


def evaluate(expression, frame):
    evaluator = evaluator_of(frame)
    return evaluator.column(Compiler(evaluator).expression(expression))


def ragged_panel(seed=0, n=25, most_history=3):
    """People with unequal numbers of rows before and after period 0."""
    rng = np.random.default_rng(seed)
    periods = [np.arange(-rng.integers(most_history + 1), rng.integers(1, 8)) for _ in range(n)]
    lengths = [len(t) for t in periods]
    size = sum(lengths)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(n), lengths),
            "t": np.concatenate(periods),
            "x": rng.normal(2, 1, size),
            "a": (rng.random(size) < 0.3).astype(int),
            "job": rng.choice(["pit", "desk", "mill"], size),
            "w": np.repeat(rng.normal(size=n), lengths),
        }
    )


def replay(evaluator, nodes, peek=True):
    """Feed the table to a Stepper; yield it in each period with the rows that it stands for.

    Each variable is first given wrong values, on which `peek` computes every node, as happens when
    an intervention replaces a natural value.
    """
    panel, changing = evaluator.table, ("x", "a", "job")
    people = np.argsort(panel.baseline_row - panel.last_row, kind="stable")
    start, length = panel.baseline_row[people], (panel.last_row - panel.baseline_row + 1)[people]
    stepper = Stepper(
        {name: panel.column(name).values[start] for name in (*changing, "w")},
        {
            node: [values[people] for values in evaluator.state_at_baseline(node)]
            for node in walk(nodes)
            if node.history is not None
        },
        (panel.baseline_row - panel.first_row)[people],
        "t",
        frozenset({"w"}),
    )
    for period in range(length.max()):
        rows = start[length > period] + period
        if period:
            stepper.advance(len(rows))
        for name in changing:
            stepper.set(name, np.roll(panel.column(name).values, 1)[rows])
            for node in nodes if peek else ():
                stepper.get(node)
            stepper.set(name, panel.column(name).values[rows])
        yield stepper, rows
