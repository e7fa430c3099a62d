"""Long runs through each real estimator."""

import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone

import causalsurv as cs
from causalsurv import Bootstrap, datasets, interventions, models
from causalsurv.exceptions import InferenceWarning, SpecificationError


def gformula():
    return cs.ParametricGFormula(
        id_col="id",
        time_col="t",
        covariates=[models.Binary("L ~ lag(L) + lag(A)"), models.Binary("A ~ L + lag(A)")],
        outcome=models.Hazard("Y ~ L + A"),
        n_simulations=400,
    )


def cohort():
    rule = {"when_ill": interventions.Dynamic("A", lambda history: history["L"])}
    data = datasets.make_feedback_cohort(400, random_state=0).data
    return gformula().set_params(interventions=rule), data, "L"


def trial():
    data = datasets.make_feedback_cohort(600, random_state=0).data
    protocols = {arm: interventions.Static("A", arm) for arm in (0, 1)}
    estimator = cs.PerProtocolGFormula(gformula(), "arm", protocols)
    return estimator, data.assign(arm=data["id"] % 2), "L"


def workers():
    estimator = cs.SNAFTGEstimator(
        id_col="id",
        time_col="year",
        event_col="dead",
        end_col="end",
        duration_col="length",
        exposure=models.Binary("exposed ~ lag(exposed) + sick", where="at_work == 1"),
        censoring=[models.Hazard("lost ~ sick"), models.Hazard("other ~ sick")],
        transform="min_time",
    )
    return estimator, datasets.make_worker_cohort(1500, random_state=0).data, "sick"


def switching():
    estimator = cs.RPSFTEstimator(
        arm_col="arm",
        duration_col="time",
        event_col="dead",
        treated_col="time_on_treatment",
        end_col="end",
    )
    return estimator, datasets.make_switching_trial(600, random_state=0).data, "end"


def miners():
    simulated = datasets.make_miners_cohort(400, random_state=0)
    estimator = cs.CMRCalculator(cs.RateTable(simulated.rates), end_of_study="end_of_study")
    return estimator, simulated.data, "birth"


def mediation():
    estimator = cs.SurvivalMediationPE(
        "time", "event", "A", mediator=models.Normal("M ~ A + C1"), outcome=models.Cox("A + M + C1")
    )
    return estimator, datasets.make_mediation_cohort(600, random_state=0).data, "M"


@pytest.mark.filterwarnings("ignore::causalsurv.exceptions.CausalSurvWarning")
@pytest.mark.parametrize("study", [cohort, trial, workers, switching, miners, mediation])
def test_parts_on_two_processes_combine_to_the_serial_result(study, tmp_path):
    estimator, data, column = study()
    estimator.set_params(random_state=0)
    expected = clone(estimator).set_params(bootstrap=Bootstrap(6)).fit(data).effect()
    assert expected["ci_lower"].notna().any()

    estimator.set_params(bootstrap=Bootstrap(6, checkpoint=tmp_path, part=range(1, 4)), n_jobs=2)
    with pytest.warns(InferenceWarning, match="only a part"):
        partial = estimator.fit(data).effect()
    assert partial[["std_error", "ci_lower", "ci_upper"]].isna().all(axis=None)
    assert "only a part" in " ".join(estimator.summary().split())

    last = study()[0].set_params(bootstrap=Bootstrap(6, checkpoint=tmp_path), random_state=0)
    assert_frame_equal(last.fit(data).effect(), expected, check_exact=True)
    assert last.bootstrap_.n_resumed == 3
    shuffled = data.sample(frac=1, random_state=0).assign(unused=1)
    if "id" in data:
        shuffled["id"] *= -1
    assert_frame_equal(last.fit(shuffled).effect(), expected, rtol=1e-9)
    assert last.bootstrap_.n_resumed == 6

    row = (data[column] != data[column].max()).idxmax()
    earlier = data[column].iloc[row] - (data[column].max() - data[column].min()) / 1000
    data.loc[row, column] = earlier if column == "birth" else data[column].max()
    with pytest.raises(SpecificationError, match="differs in its data"):
        last.fit(data)
