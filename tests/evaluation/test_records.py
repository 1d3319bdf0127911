"""Scores on what a plant's records hold: inspections, counts, groups, parts, alarms and removals."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import average_precision_score

import torchprog as tp
from torchprog.curves import Curves
from torchprog.errors import DataError, DataWarning, NotAvailableError, OptionError
from torchprog.evaluation import scores
from torchprog.evaluation.estimators import ordered_pairs
from torchprog.evaluation.intervals import Hazard

pytestmark = pytest.mark.filterwarnings("ignore:.*as if they were found at inspections")


def lognormal(mu, sigma=0.4, age=0.0):
    z = np.linspace(-5, 5, 120)
    grid = np.pad(np.exp(np.asarray(mu)[:, None] + sigma * z), ((0, 0), (1, 0)))
    survival = torch.tensor(np.append(1, stats.norm.sf(z))).expand(len(mu), 1, -1)
    return tp.Prognosis(range(len(mu)), np.full(len(mu), age), Curves(torch.tensor(grid), survival))


def sample(units, seed=0):
    random = np.random.default_rng(seed)
    mu = random.normal(4, 0.4, units).round(1)
    return mu, random.lognormal(mu, 0.4), random.exponential(150, units)


def inspected(life, end, every):
    """Each record ends at an inspection: the first after the failure, or the last before `end`."""
    found, last = np.ceil(life / every) * every, np.floor(end / every) * every
    failed = found <= last
    return np.where(failed, found, last), failed, np.where(failed, found - every, last)


def life_data(age, failed, **fields):
    events = pd.DataFrame({"unit": range(len(age)), "time": age, "failed": failed})
    return tp.Fleet.from_frames(None, events).changed(**fields)


def test_the_window_scores_are_those_of_scikit_survival_and_scikit_learn(sksurv):
    mu, life, end = sample(400)
    prognosis, truth = lognormal(mu), tp.Truth(np.minimum(life, end), life <= end)
    outcome, risk = sksurv.util.Surv.from_arrays(truth.failed, truth.rul), 1 - prognosis.survival([45]).numpy()[:, 0]
    found = tp.score(prognosis, truth, window=45)
    assert found["auc"] == pytest.approx(sksurv.metrics.cumulative_dynamic_auc(outcome, outcome, risk, [45])[0][0])
    followed = sksurv.nonparametric.CensoringDistributionEstimator().fit(outcome).predict_proba(truth.rul.clip(max=45))
    weight = (truth.failed | (truth.rul > 45)) / followed
    assert found["average_precision"] == pytest.approx(
        average_precision_score(truth.rul <= 45, risk, sample_weight=weight)
    )
    assert found["predicted_risk"] == pytest.approx(risk.mean())

    def kaplan_meier(chosen):
        times, survival = sksurv.nonparametric.kaplan_meier_estimator(truth.failed[chosen], truth.rul[chosen])
        return 1 - np.r_[1, survival][np.searchsorted(times, 45)]

    assert found["observed_risk"] == pytest.approx(kaplan_meier(slice(None)))
    table = scores.risk_table(prognosis, truth, 45)
    assert table.units.sum() == 400
    for row in table.itertuples():
        chosen = (row.risk_from <= risk) & (risk < row.risk_to)
        assert (row.predicted, row.observed) == pytest.approx((risk[chosen].mean(), kaplan_meier(chosen)))
        assert row.failures == (chosen & truth.failed & (truth.rul <= 45)).sum()


def test_a_record_that_ends_with_the_window_has_outlived_it():
    mu, life, _ = sample(200)
    cut, whole = (tp.score(lognormal(mu), each, window=45) for each in (tp.Truth(life.clip(max=45), life < 45), life))
    for name in ("auc", "average_precision", "observed_risk"):
        assert cut[name] == pytest.approx(whole[name])


def test_a_window_that_cannot_be_scored_says_why():
    mu, life, _ = sample(50)
    short = tp.Truth(life.clip(max=45), life < 45)
    with pytest.warns(DataWarning, match="Keep it to 45"):
        assert "auc" not in tp.score(lognormal(mu), short, window=60)
    assert scores.risk_table(lognormal(mu), short, 60).observed.isna().any()
    with pytest.warns(DataWarning, match="No unit failed within 1"):
        assert tp.score(lognormal(mu), life, window=1)["observed_risk"] == 0
    for window in (0, np.nan, "30"):
        with pytest.raises(OptionError, match="window"):
            tp.score(lognormal(mu), life, window=window)


@pytest.mark.parametrize("every", [None, 20])
def test_a_count_is_the_same_as_repeating_the_unit(every):
    mu, life, end = sample(40)
    rul, failed, sound = inspected(life, end, every) if every else (np.minimum(life, end), life <= end, life * np.nan)
    count = np.random.default_rng(0).integers(1, 5, 40)
    rows, counted = np.repeat(range(40), count), lognormal(mu)
    counted.count = count
    found = tp.score(counted, tp.Truth(rul, failed, last_good=sound, count=count), window=40, cap=60)
    repeated = tp.Truth(rul[rows], failed[rows], last_good=sound[rows])
    assert found == pytest.approx(
        tp.score(lognormal(mu[rows]), repeated, window=40, cap=60), rel=0.01 if every else 1e-9
    )


@pytest.mark.parametrize("spacing", ["common", "own"])
def test_under_inspections_the_true_model_scores_best_and_is_calibrated(spacing):
    mu, life, end = sample(2000)
    every = 30 if spacing == "common" else np.random.default_rng(1).uniform(10, 60, 2000)
    rul, failed, sound = inspected(life, end, every)
    truth = tp.Truth(rul, failed, last_good=sound)
    true, exact = tp.score(lognormal(mu), truth, window=60), tp.score(lognormal(mu), life, window=60)
    for name in ("coverage", "observed_risk", "auc"):
        assert true[name] == pytest.approx(exact[name], abs=0.03)
    late, early = (tp.score(lognormal(mu + shift), truth) for shift in (0.2, -0.2))
    for name in ("crps", "integrated_brier", "rmse"):
        assert true[name] < min(late[name], early[name])
    # Taken as exact, the times at which failures were found would favour the late model.
    assert (
        tp.score(lognormal(mu + 0.2), tp.Truth(rul, failed))["crps"]
        < tp.score(lognormal(mu), tp.Truth(rul, failed))["crps"]
    )


def test_the_hazard_is_recovered_from_one_inspection_a_unit():
    random = np.random.default_rng(0)
    life, seen = 100 * random.weibull(3, 3000), random.uniform(20, 160, 3000)
    hazard = Hazard.fit(0 * seen, np.where(life < seen, 0, seen), seen, life < seen, np.ones(3000))
    times, chances = hazard.pieces(np.zeros(1), np.array([150.0]))
    assert (times * chances).sum() == pytest.approx(life[life < 150].mean(), rel=0.08)  # The midpoint is 15% off.


@given(st.integers(0, 10_000))
def test_only_intervals_that_do_not_overlap_have_an_order(seed):
    random = np.random.default_rng(seed)
    predicted, rul, failed = random.integers(0, 6, 25) * 1.0, random.integers(3, 9, 25) * 1.0, random.random(25) < 0.7
    sound = rul - failed * random.integers(0, 3, 25)
    exact = failed & (sound == rul)
    known = failed[:, None] & ((rul[:, None] < sound) | ((rul[:, None] == sound) & ~exact))
    right = (known * (np.sign(predicted - predicted[:, None]) + 1) / 2).sum()
    np.testing.assert_allclose(ordered_pairs(predicted, rul, failed, np.ones((1, 25)), sound), [[right], [known.sum()]])


def test_a_unit_predicted_within_its_interval_counts_by_the_chance_that_it_ran():
    random = np.random.default_rng(0)
    life = random.exponential(50, 3000)
    age, failed, sound = inspected(life, np.full(3000, 200), 40)
    fleet = life_data(age, failed, last_good=sound)
    truth = tp.Truth.from_fleet(fleet, lognormal(np.zeros(3000), age=25))
    assert truth.count.sum() == pytest.approx((life > 25).sum(), rel=0.03)
    assert truth.within(15)[1].sum() / truth.count.sum() == pytest.approx(1 - np.exp(-15 / 50), abs=0.025)


@pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")
def test_a_backtest_gives_the_scores_of_the_prognosis_with_intervals_counts_and_a_window():
    _, life, end = sample(150)
    age, failed, sound = inspected(life, end + 20, 20)
    fleet = life_data(age, failed, last_good=sound, count=np.arange(150) % 4 + 1, removed=~failed & (age < 60))
    result = tp.backtest(tp.AgeOnly(), fleet, test=fleet, ages=[30], window=25)
    prognosis = tp.AgeOnly().fit(fleet).predict(fleet.select(fleet.age > 30).at(30))
    truth = tp.Truth.from_fleet(fleet, prognosis)
    found, expected = result.scores().estimate, tp.score(prognosis, truth, window=25)
    assert {"auc", "coverage", "rmse", "predicted_risk"} < set(found.index)
    assert found.to_dict() == pytest.approx({name: expected[name] for name in found.index})
    pd.testing.assert_frame_equal(result.risk_table(), scores.risk_table(prognosis, truth, 25))


def test_large_counts_narrow_the_intervals_as_so_many_units_would():
    _, life, _ = sample(30)
    fleet, spans = life_data(life, True), []
    for count in (None, np.full(30, 100)):
        mae = tp.backtest(tp.AgeOnly(), fleet, test=fleet.changed(count=count), ages=[10]).scores().loc["mae"]
        spans.append(mae.upper - mae.lower)
    assert spans[0] / spans[1] == pytest.approx(10, rel=0.2)


def test_a_comparison_shows_the_window():
    mu, life, end = sample(120)
    fleet = life_data(np.minimum(life, end), life <= end, covariates=("mu",), covariate_values=mu[:, None])
    comparison = tp.compare([tp.CoxPH(penalizer=0.01)], fleet, folds=2, window=20, progress=False)
    assert comparison.difference("CoxPH", "AgeOnly", "auc").lower > 0
    assert "average_precision" in str(comparison)
    totals = comparison.risk_table().groupby("model")[["units", "failures"]].sum()
    assert totals.loc["CoxPH"].tolist() == totals.loc["AgeOnly"].tolist()
    with pytest.raises(NotAvailableError, match="--window"):
        tp.compare([], fleet, folds=2, progress=False).risk_table()
    with pytest.raises(DataError, match="followed for 500"):
        tp.compare([], life_data(life.clip(max=70), life < 70), window=500)


@pytest.mark.parametrize(("groups", "folds"), [(2, 2), (7, 5)])
def test_whole_groups_are_held_out(groups, folds):
    _, life, _ = sample(42)
    site = np.arange(42) % groups
    fleet = life_data(life, True, groups=site.astype(str).astype(object))
    rows = tp.backtest(tp.AgeOnly(), fleet, ages=[5]).predictions
    assert rows.fold.nunique() == folds
    assert (rows.groupby(site[rows.unit]).fold.nunique() == 1).all()
    with pytest.warns(DataWarning, match="All failures are in one group"):
        tp.backtest(tp.AgeOnly(), fleet.changed(failed=site == 0), ages=[5], folds=2)


@pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")
def test_parts_are_scored_by_the_alarms_that_came_before_each_prediction():
    random = np.random.default_rng(0)
    days = random.uniform(10, 30, (12, 2, 3)).cumsum(2).round()
    machine, part, _ = np.indices(days.shape).reshape(3, -1)
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(days.ravel(), unit="D")
    events = pd.DataFrame({"unit": machine, "time": when, "part": np.array(["fan", "belt"])[part]})
    alarms = pd.DataFrame({"unit": machine, "time": when - pd.Timedelta(days=2), "code": "E1"})
    fleet = tp.Fleet.from_frames(None, events, all_failed=True, component="part", alarms=alarms, alarm_code="code")
    table = tp.compare([tp.CoxPH(0.01)], fleet, folds=2, ages=range(9, 27, 2), window=2, progress=False).table()
    assert table.auc["CoxPH"] > table.auc["AgeOnly"] + 0.05


@pytest.mark.parametrize("keywords", [{"last_good": [2, 1]}, {"last_good": [-1, 1]}, {"count": [0, 0]}, {"count": [1]}])
def test_bad_intervals_and_counts_are_refused(keywords):
    with pytest.raises(DataError, match=next(iter(keywords))):
        tp.Truth([1, 2], **keywords)
