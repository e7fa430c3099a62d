"""An estimator's arguments, checked before any data are read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from causalsurv._checks import check_flag, check_integer, check_option, show, suggest
from causalsurv._typing import Label
from causalsurv.data._panel import MAX_PERIODS, Panel
from causalsurv.exceptions import SpecificationError
from causalsurv.models import Binary, ByStratum, Component, Derived, Hazard
from causalsurv.models._compiled import response_of

MAX_SIMULATIONS = 100_000_000
_DEFAULTS: dict[str, Any] = {
    "eliminate_competing": False,
    "sampling": "proportional",
    "duration_col": "auto",
}
_DEFAULTS |= dict.fromkeys(["censoring", "competing", "n_periods", "n_simulations"])
_DEFAULTS |= dict.fromkeys(["weights_col", "time_scale", "end_col", "strata_col"])


@dataclass(frozen=True)
class Specification:
    """The models by variable, each dict in its order within a period, and the columns' roles.

    If `is_simulated`, every variable that changes has a model. Otherwise `covariates` holds only
    the treatments, and an event's model is None where its column alone was given.
    """

    id_col: str
    time_col: str
    covariates: dict[str, Any]
    censoring: dict[str, Any]
    competing: dict[str, Any]
    outcome_name: str
    outcome: Any
    kind: str  # "survival", or "binary" or "continuous" at the end of follow-up
    eliminate_competing: bool
    n_periods: int | None
    n_simulations: int | None
    weights_col: Any
    time_scale: str | None
    end_col: str | None
    strata_col: str | None
    sampling: str
    duration_col: Any
    is_simulated: bool = True

    @classmethod
    def of(cls, estimator: Any, modelled: str = "covariates") -> "Specification":
        """Check an estimator's arguments, and copy its components.

        `modelled` names its list of models. An argument that it lacks has the g-formula's default.
        """
        given = _DEFAULTS | estimator.get_params(deep=False)
        for name in ("id_col", "time_col", "outcome"):
            if given[name] is None:
                raise SpecificationError(f"{name} is required.")
        is_simulated = modelled == "covariates"
        column = () if is_simulated else (str,)
        covariates = by_variable(modelled, given.get(modelled), (Component, Derived))
        censoring = by_variable("censoring", given["censoring"], (Binary, *column))
        competing = by_variable("competing", given["competing"], (Hazard, *column))
        outcomes = by_variable("outcome", given["outcome"], (Component, *column))
        if len(outcomes) != 1:
            raise SpecificationError("outcome takes one model; list other events in competing.")
        [(outcome_name, outcome)] = outcomes.items()
        check_option("sampling", given["sampling"], ["proportional", "equal"])
        given["eliminate_competing"] = check_flag(
            "eliminate_competing", given["eliminate_competing"]
        )
        for name, limit in [("n_periods", MAX_PERIODS), ("n_simulations", MAX_SIMULATIONS)]:
            if given[name] is not None:
                given[name] = check_integer(name, given[name], limit=limit)
        specification = cls(
            given["id_col"],
            given["time_col"],
            covariates,
            censoring,
            competing,
            outcome_name,
            outcome,
            "survival" if outcome is None else _kind_of(outcome),
            **{name: given[name] for name in _DEFAULTS if name not in ("censoring", "competing")},
            is_simulated=is_simulated,
        )
        specification._check_roles()
        specification._check_options()
        return specification

    def for_table(self, panel: Panel) -> "Specification":
        """Settle the kind of an outcome that has no model: an event is 0 until the last row."""
        if self.outcome is not None:
            return self
        values = panel.numbers(self.outcome_name, allow_missing=True)
        earlier = panel.followed.copy()
        is_binary = ((values == 0) | (values == 1) | np.isnan(values)).all()
        earlier[panel.last_row] = False
        # An event with a fault or two is refused as such, not taken for a final measurement.
        if np.mean(np.append(values[earlier] != 0, False)) < 0.1 and is_binary:
            return self
        settled = replace(self, kind="binary" if is_binary else "continuous")
        settled._check_options()
        return settled

    @property
    def events(self) -> dict[str, Any]:
        """Censoring, the competing events and the outcome."""
        return self.censoring | self.competing | {self.outcome_name: self.outcome}

    @property
    def causes(self) -> list[str]:
        """What the simulation counts, with the outcome last."""
        return [*([] if self.eliminate_competing else self.competing), self.outcome_name]

    @property
    def level(self) -> str:
        """The measure that describes one scenario."""
        return "risk" if self.kind == "survival" else "mean"

    @property
    def reported_causes(self) -> list[str]:
        """The causes and, if there are several, any of them."""
        return [*self.causes, "all"] if len(self.causes) > 1 else self.causes

    def choose_cause(self, cause: str | None) -> str:
        """Return the cause asked for, by default the outcome."""
        check_option("cause", cause or self.outcome_name, self.reported_causes)
        return cause or self.outcome_name

    @property
    def derived(self) -> dict[str, Derived]:
        """The covariates that are computed."""
        return {name: c for name, c in self.covariates.items() if isinstance(c, Derived)}

    def check_strata(self, labels: list[Any]) -> None:
        """Refuse a `ByStratum` that names a stratum which the data lack."""
        for name, model in (self.covariates | self.events).items():
            for label in model.components if isinstance(model, ByStratum) else ():
                if label not in labels:
                    raise SpecificationError(
                        f"The ByStratum for {name!r} names {show(label)}, which is not a level of "
                        f"{show(self.strata_col)}. {suggest(label, labels)}"
                    )

    def check_grouping(self, by: Any) -> None:
        """Refuse to group people by a value that their simulated copies do not inherit."""
        if by in self.events or is_drawn_at_baseline(self.covariates.get(by)):
            raise SpecificationError(
                f"by={show(by)} cannot group people: the simulation does not start from its value "
                "in the data. Use a variable that is known at baseline."
            )

    def _check_roles(self) -> None:
        names = [*self.covariates, *self.censoring, *self.competing, self.outcome_name]
        names += [self.id_col, self.time_col]
        for name in names:
            if name == self.outcome_name in self.covariates and self.kind != "survival":
                raise SpecificationError(
                    f"{show(name)} has two roles or models. For a measurement that is both a "
                    "covariate and the outcome, copy its column and name the copy in outcome."
                )
            if names.count(name) > 1:
                raise SpecificationError(f"{show(name)} has two roles or models; give it one.")
        for role in ("weights_col", "end_col", "strata_col"):
            if getattr(self, role) in names:
                raise SpecificationError(f"{role} must be a baseline column with no other role.")
        if "all" in self.events and self.competing:
            raise SpecificationError("The cause 'all' means any event; rename that column.")

    def _check_options(self) -> None:
        if self.strata_col is None:
            if any(isinstance(m, ByStratum) for m in (self.covariates | self.events).values()):
                raise SpecificationError("ByStratum needs strata_col, the column with its levels.")
            if self.sampling == "equal":
                raise SpecificationError('sampling="equal" needs strata_col.')
        if self.kind == "survival":
            return
        if self.competing and not self.eliminate_competing:
            raise SpecificationError(
                "An outcome at the end of follow-up is undefined after a competing event. Pass "
                "eliminate_competing=True to treat such events as censoring."
            )
        if self.time_scale is not None or self.end_col is not None:
            raise SpecificationError("time_scale and end_col need a models.Hazard outcome.")
        if self.duration_col not in ("auto", None):
            raise SpecificationError("duration_col needs a models.Hazard outcome.")


def members(model: Any) -> list[Any]:
    """Return the components that a model may be, over all strata."""
    if not isinstance(model, ByStratum):
        return [model]
    if not isinstance(model.components, Mapping):
        raise SpecificationError("ByStratum takes a dict from strata to components.")
    return [*model.components.values(), *([] if model.default is None else [model.default])]


def is_drawn_at_baseline(model: Any) -> bool:
    """Whether a covariate's value at period 0 is simulated, in any stratum."""
    return any(getattr(member, "simulate_baseline", False) for member in members(model))


def in_stratum(model: Any, label: Label) -> Any:
    """Return the component that a model is in one stratum."""
    if not isinstance(model, ByStratum):
        return model
    if label not in model.components and model.default is None:
        raise SpecificationError(
            f"The ByStratum for {model.variable!r} has no model for stratum {show(label)}. "
            "Add one, or give default=."
        )
    return model.components.get(label, model.default)


def by_variable(argument: str, models: Any, allowed: tuple[type, ...]) -> dict[str, Any]:
    """Return copies of an argument's components by variable; None for a bare column."""
    listed = [] if models is None else models if isinstance(models, list | tuple) else [models]
    found: dict[str, Any] = {}
    for model in listed:
        if isinstance(model, str) and str in allowed:
            found[model] = None
            continue
        for member in members(model):
            if not isinstance(member, allowed) or (member is not model and type(member) is Derived):
                example = "Binary" if allowed[0] is Component else "Hazard"
                raise SpecificationError(
                    f'{argument} takes components such as models.{example}("y ~ x"), '
                    f"not {show(member)}."
                )
        names = {response_of(member) for member in members(model)}
        if len(names) != 1:
            raise SpecificationError("The components of a ByStratum must all model one variable.")
        if (name := names.pop()) in found:
            raise SpecificationError(f"{name!r} has two models in {argument}; keep one.")
        found[name] = clone(model)
    return found


def _kind_of(outcome: Any) -> str:
    kinds = {
        "survival" if isinstance(m, Hazard) else "binary" if isinstance(m, Binary) else "continuous"
        for m in members(outcome)
    }
    if len(kinds) > 1:
        raise SpecificationError("The outcome must be of the same kind in every stratum.")
    return kinds.pop()
