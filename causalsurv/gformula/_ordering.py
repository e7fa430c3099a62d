"""Checks that everything a simulation reads exists by the time it is read."""

from collections.abc import Iterable, Mapping

import numpy as np

from causalsurv._checks import show, show_some, warn
from causalsurv.data._panel import Panel
from causalsurv.exceptions import DataError, ModelWarning, SpecificationError
from causalsurv.formula._nodes import Node
from causalsurv.gformula._specification import Specification
from causalsurv.models import Component


class UnmodelledError(DataError, SpecificationError):
    """A column varies but has no model; either the data or the specification may be at fault."""


class Ordering:
    """The order of variables within a period."""

    def __init__(self, spec: Specification, panel: Panel) -> None:
        self._spec, self._panel = spec, panel
        self._covariates = list(spec.covariates)
        self._constant: set[str] = set()

    def check_models(self, models: Mapping[str, Component], derived: Mapping[str, Node]) -> None:
        """Check one stratum's models, and the derived variables."""
        for name, node in derived.items():
            self.check(f"The expression for {name!r}", [node], self.before(name), at_start=True)
        for name, component in models.items():
            at_start = name in self._covariates and component.simulate_baseline
            nodes = component._compiled.nodes
            self.check(f"The model for {name!r}", nodes, self.before(name), at_start)

    def before(self, name: str | None) -> list[str]:
        """Return the covariates that come before a variable; for an event, all of them."""
        covariates = self._covariates
        return covariates[: covariates.index(name)] if name in covariates else covariates

    def check(
        self, user: str, nodes: Iterable[Node], ready: list[str], at_start: bool = False
    ) -> None:
        """Refuse a read of an event, of a column that varies unmodelled, or of a later variable."""
        for node in nodes:
            for name in sorted(node.variables):
                if name in self._spec.events:
                    raise SpecificationError(
                        f"{user} uses {name!r}, which ends follow-up and so predicts nothing. "
                        "Remove it."
                    )
                if name not in self._covariates:
                    self.check_constant(user, name)
                elif name not in ready and name in (
                    node.current_at_start if at_start else node.current
                ):
                    raise SpecificationError(
                        f"{user} uses {name!r} before its turn in the period. Write lag({name}), "
                        f"or list {name!r} earlier in covariates."
                    )

    def check_constant(self, user: str, name: str) -> None:
        """Refuse a column without a model unless it is the time or constant within people."""
        if name == self._spec.time_col or name in self._constant:
            return
        try:
            self._panel.per_person(
                name,
                self._panel.column(name).values,
                f"{user} uses it, so add a model for it to covariates, or a models.Derived.",
            )
        except DataError as error:
            raise UnmodelledError(str(error)) from None
        self._constant.add(name)


def warn_of_stale_baselines(
    spec: Specification,
    models: list[dict[str, Component]],
    derived: Mapping[str, Node],
    changed: Iterable[str],
    cause: str,
) -> None:
    """Warn where a value kept from the data at period 0 rests on one that is replaced there."""
    stale: dict[str, set[str]] = {}
    for components in models:
        replaced = set(changed)
        for name in spec.covariates:
            component = components.get(name)
            nodes = component._compiled.nodes if component else [derived[name]] * (name in derived)
            sources = replaced & set().union(*(node.current for node in nodes))
            if sources and (component is None or component.simulate_baseline):
                replaced.add(name)
            elif sources and name not in replaced:
                stale.setdefault(name, set()).update(sources)
    if stale:
        sources_text = show_some(np.unique([x for each in stale.values() for x in each]))
        warn(
            f"At period 0, {sources_text} is {cause}, but {show_some(stale)}, whose model depends "
            "on it, keeps its value from the data. If it comes later at baseline too, give its "
            f"model simulate_baseline=True; or, as for {show(next(iter(stale)))} measured first, "
            "use the lag in its formula.",
            ModelWarning,
        )
