"""Tables in any form give the same numbers; bad tables and specifications give clear errors."""

import numpy as np
import pandas as pd
import pytest

from causalsurv import Bootstrap
from causalsurv.exceptions import DataError, EstimationError, ModelWarning, SpecificationError
from causalsurv.interventions import Static
from causalsurv.models import Binary, Derived, Hazard, Normal
from tests.gformula.toolkit import assert_same_effects, clinic, fit, fit_clinic

FLAGS = ["L", "A", "arm", "lost", "D", "E", "Y"]
FORMS = {
    "shuffled": lambda x: x.sample(frac=1, random_state=0),
    "repeated index": lambda x: x.set_axis([0] * len(x)),
    "text ids": lambda x: x.assign(id=x["id"].map("p{:04}".format)),
    "columns reversed": lambda x: x.iloc[:, ::-1],
    "unused columns": lambda x: x.assign(day=pd.Timestamp(0), notes=[[]] * len(x), gap=np.nan),
    "bool": lambda x: x.astype(dict.fromkeys(FLAGS, bool)),
    "float": lambda x: x.astype(dict.fromkeys([*FLAGS, "id", "t"], float)),
    "nullable": lambda x: x.convert_dtypes(),
    "categorical": lambda x: x.astype(dict.fromkeys([*FLAGS, "id", "job", "sex"], "category")),
    "arrow": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
}


@pytest.fixture(scope="module")
def clean():
    return fit_clinic(bootstrap=Bootstrap(3))


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_table_gives_the_same_bits(clean, form):
    data = FORMS[form](clinic())
    untouched = data.copy()
    g = fit_clinic(data, bootstrap=Bootstrap(3))
    assert_same_effects(g, clean, 0)
    assert g.score(data) == clean.score(clinic())
    np.testing.assert_array_equal(g.predict(data, n_draws=2), clean.predict(clinic(), n_draws=2))
    np.testing.assert_array_equal(g.simulate(n=50)["X"], clean.simulate(n=50)["X"])
    pd.testing.assert_frame_equal(data, untouched)


def test_renaming_people_changes_only_rounding_even_where_the_models_cannot_tell_them_apart():
    data = clinic()
    names = data["id"].map(lambda number: str(number * 37 % 601))
    covariates = [Binary("L ~ lag(A)"), Binary("A ~ L")]
    options = {"interventions": {"women": Static("A", 1, when="sex == 'f'")}}
    one, other = (
        fit(rows, "Y ~ L + A", covariates, bootstrap=Bootstrap(3), **options)
        for rows in (data, data.assign(id=names))
    )
    assert_same_effects(one, other, by="arm")
    renamed = other.predict(data.assign(id=names), "women")[names.unique()]
    np.testing.assert_allclose(renamed, one.predict(data, "women"))


def test_a_fitted_estimator_ignores_later_changes_to_the_frame():
    data = clinic()
    g = fit_clinic(data)
    data.loc[:, ["sex", "X"]] = ["f", 0.0]
    assert_same_effects(g, fit_clinic(), 0, by="sex")


def spoil(column, value):
    def change(data):
        data[column] = data[column].astype(float)
        data.loc[(data["id"] == PERSON) & (data["t"] == 1), column] = value
        return data

    return change


PERSON = clinic().query("t == 3")["id"].iloc[5]
SPOILT = [
    (spoil("X", np.nan), "'X' is missing", "impute"),
    (spoil("X", np.inf), "'X' is infinite", "Correct"),
    (spoil("age", np.nan), "'age' is missing", "impute"),
    (spoil("age", 9), "'age' must be constant", "add a model"),
    (spoil("A", 2), "'A' must be 0 or 1", "Recode"),
    (spoil("Y", 2), "'Y' must be 0 or 1", "Recode"),
    (spoil("Y", 1), "'Y' is 1, yet more rows follow", "Remove the rows"),
    (spoil("lost", 1), "'lost' is 1, yet more rows follow", "Remove the rows"),
    (spoil("Y", np.nan), "'Y' is missing", "Code it 0"),
    (spoil("t", 0), "'t' repeats period 0", "Keep one row"),
    (lambda x: x[(x["id"] != PERSON) | (x["t"] != 1)], "'t' skips period 1", "Add that row"),
]


@pytest.mark.parametrize(("change", "problem", "remedy"), SPOILT, ids=range(len(SPOILT)))
def test_a_bad_table_names_the_column_a_person_and_the_remedy(change, problem, remedy):
    with pytest.raises(DataError, match=rf"{problem}.*person {PERSON}\b.*{remedy}"):
        fit_clinic(change(clinic()))


L, A = Binary("L ~ 1"), Binary("A ~ 1")
MISSPECIFIED = [
    ({"outcome": "Y ~ agee"}, "'agee'.*Did you mean 'age'"),
    ({"outcome": "y ~ 1"}, "'y'.*Did you mean 'Y'"),
    ({"weights_col": "Age"}, "Did you mean 'age'"),
    ({"sampling": "equl"}, "Did you mean 'equal'"),
    ({"covariates": [Binary("L ~ A"), A]}, r"'L' uses 'A' before its turn.*lag\(A\)"),
    ({"covariates": [Binary("L ~ cumsum(A)"), A]}, "'A' before its turn"),
    ({"covariates": [Binary("L ~ 1", where="A == 1", otherwise="A"), A]}, "before its turn"),
    ({"covariates": [Derived("Z", "A"), A]}, "'Z' uses 'A' before its turn"),
    ({"covariates": [Derived("Z", "Z + 1")]}, "'Z' before its turn"),
    ({"covariates": [Binary("L ~ baseline(A)", simulate_baseline=True), A]}, "before its turn"),
    ({"covariates": [Binary("L ~ L")]}, "its own model"),
    ({"covariates": [L, L]}, "two models"),
    ({"covariates": [Binary("Y ~ 1")]}, "two roles"),
    ({"covariates": ["L ~ 1"]}, "takes components"),
    ({"outcome": "Y ~ L"}, "'L' must be constant.*add a model"),
    ({"outcome": "Y ~ D", "competing": [Hazard("D ~ 1")]}, "ends follow-up"),
    ({"competing": [Normal("D ~ 1")]}, "models.Hazard"),
    ({"outcome": None}, "outcome is required"),
    ({"n_simulations": 0}, "at least 1"),
    ({"eliminate_competing": "no"}, "True or False"),
    ({"interventions": [Static("arm", 1)]}, "dict of named scenarios"),
    ({"interventions": {"observed": Static("arm", 1)}}, "is taken"),
    ({"interventions": {"x": Static("A", 1)}}, "'A' must be constant"),
]


@pytest.mark.filterwarnings("ignore::causalsurv.exceptions.DataWarning")
@pytest.mark.parametrize(("options", "message"), MISSPECIFIED, ids=range(len(MISSPECIFIED)))
def test_a_bad_specification_says_what_to_change(options, message):
    with pytest.raises(SpecificationError, match=message):
        fit(clinic(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "nevr"}, "Did you mean 'never'"),
        ({"measures": "risk_diff"}, "Did you mean 'risk_difference'"),
        ({"by": "sexx"}, "Did you mean 'sex'"),
        ({"times": 0}, "first period ends at 1"),
        ({"times": 1.5}, "whole numbers"),
        ({"times": 5}, "from 0 to 4"),
        ({"alpha": 0.95}, "0.05 gives 95%"),
    ],
)
def test_a_bad_question_says_what_to_change(clean, options, message):
    with pytest.raises(SpecificationError, match=message):
        clean.effect(**options)


def test_no_events_is_an_error_and_separation_a_warning():
    with pytest.raises(EstimationError, match="'Y' has no events"):
        fit(clinic().assign(Y=0))
    with pytest.warns(ModelWarning, match="Perfect separation in the model for 'Y'"):
        fit(clinic().assign(Y=lambda x: x["Y"] * x["arm"]), "Y ~ arm")
