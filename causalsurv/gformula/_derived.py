"""Computing `Derived` variables on the observed rows."""

from collections.abc import Callable, Mapping

import numpy as np

from causalsurv._checks import show, warn
from causalsurv.data._columns import Column
from causalsurv.data._panel import Panel
from causalsurv.exceptions import DataWarning
from causalsurv.formula._compiler import Compiler
from causalsurv.formula._evaluator import Evaluator
from causalsurv.formula._nodes import Node
from causalsurv.models import Derived


def compile_derived(panel: Panel, derived: Mapping[str, Derived]) -> dict[str, Node]:
    """Add the variables to the data being fitted, and return their expressions."""
    given = {
        name: panel.column(name, allow_missing=True) for name in derived if name in panel.names
    }
    nodes = _compute(
        panel, list(derived), lambda name, on: Compiler(on).expression(derived[name].expression)
    )
    for name, column in given.items():
        _compare(panel, name, column)
    return nodes


def add_derived(panel: Panel, nodes: Mapping[str, Node]) -> None:
    """Add the variables to other data."""
    _compute(panel, list(nodes), lambda name, _: nodes[name])


def _compute(
    panel: Panel, names: list[str], node_for: Callable[[str, Evaluator], Node]
) -> dict[str, Node]:
    for name in names:
        panel.define(name, Column(np.zeros(panel.n_rows)))
    nodes: dict[str, Node] = {}
    # A variable may rest on its own past. Each pass then settles at least one more row per person.
    for _ in range(len(panel.rows_by_position) if names else 0):
        settled = True
        for name in names:
            evaluator = Evaluator(panel)
            node = nodes[name] = node_for(name, evaluator)
            values = np.array(evaluator.column(node))
            for source in node.current - {name}:
                values[np.isnan(panel.column(source, allow_missing=True).values)] = np.nan
            before = panel.column(name, allow_missing=True).values
            settled &= np.array_equal(values, before, equal_nan=True)
            panel.define(name, Column(values, node.levels))
        if settled or not any(nodes[x].variables & set(names[at:]) for at, x in enumerate(names)):
            break
    for name in names:
        undefined = np.isnan(panel.column(name, allow_missing=True).values) & panel.followed
        panel.refuse(undefined, name, "is undefined", "Change its Derived expression.")
    return nodes


def _compare(panel: Panel, name: str, given: Column) -> None:
    computed = panel.column(name)
    if given.is_text or computed.is_text:
        return
    differs = ~np.isclose(given.values, computed.values) & ~np.isnan(given.values) & panel.followed
    if differs.any():
        row = int(differs.argmax())
        warn(
            f"Column {name!r} differs from its Derived expression on {differs.sum():,} rows: it is "
            f"{show(given.values[row])}, not {show(computed.values[row])}, for {panel.who(row)}. "
            "The expression's values are used.",
            DataWarning,
        )
