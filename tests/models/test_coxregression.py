import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import CoxTimeVaryingFitter
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from torchprog.errors import ConvergenceWarning, DataError, DataWarning
from torchprog.models.coxregression import fit_cox
from torchprog.survival.partial import RiskSets
from torchprog.training.loop import default_trainer

NAMES = ["a", "b", "c"]


@pytest.fixture(scope="module")
def rows():
    """Units that enter late, with covariates that change at every step, and many tied failures."""
    rng, records = np.random.default_rng(0), []
    for unit in range(150):
        for start in range(rng.integers(4), 12):
            x = rng.normal(size=3)
            failed = rng.random() < 0.08 * np.exp(x @ [0.8, -0.4, 0])
            records.append((unit, start, start + 1, failed, *(x * [1, 30, 0.2] + [0, 500, 0])))
            if failed:
                break
    return pd.DataFrame(records, columns=["unit", "start", "stop", "failed", *NAMES])


def fit(rows, names=NAMES, ties="efron", **options):
    sets = RiskSets(*(torch.tensor(rows[name].to_numpy()) for name in ("start", "stop", "failed")), ties)
    return fit_cox(torch.tensor(rows[names].to_numpy(float)), sets, names=names, **options)


@pytest.mark.parametrize("penalizer", [0, 0.05])
def test_summary_equals_lifelines(rows, penalizer):
    peer = CoxTimeVaryingFitter(penalizer=penalizer).fit(rows, "failed", "start", "stop", id_col="unit")
    ours = fit(rows, ridge=penalizer * len(rows))
    columns = ["coef", "se(coef)", "exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%", "z", "p"]
    assert_allclose(ours.summary(), peer.summary[columns], rtol=1e-4)
    assert ours.log_likelihood - ours.penalty == pytest.approx(peer.log_likelihood_)


def test_breslow_ties_equal_statsmodels(rows):
    # statsmodels counts a row as at risk at its entry time.
    peer = PHReg(rows.stop, rows[NAMES] - rows[NAMES].mean(), rows.failed, entry=rows.start + 0.5).fit()
    ours = fit(rows, ties="breslow")
    assert_allclose(ours.coefficients, peer.params, rtol=1e-6)
    assert_allclose(ours.standard_errors, peer.bse, rtol=1e-6)


def test_expected_failures_add_up_to_those_seen(rows):
    ours = fit(rows, ties="breslow")
    start, stop = (ours.baseline.cumulative(torch.tensor(rows[name].to_numpy(float))) for name in ("start", "stop"))
    risk = ours.log_risk(torch.tensor(rows[NAMES].to_numpy())).exp()
    assert float(risk @ (stop - start)) == pytest.approx(rows.failed.sum())


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda rows: 0.1, r"\['d'\] are constant"),
        (lambda rows: rows.stop, r"\['d'\] are constant among the units at risk"),
        (lambda rows: rows.a - 2 * rows.b, r"\['a', 'b', 'd'\] are collinear"),
    ],
)
def test_redundant_columns_are_named(rows, column, message):
    rows = rows.assign(d=column)
    with pytest.raises(DataError, match=message):
        fit(rows, [*NAMES, "d"])
    with pytest.warns(DataWarning, match=message):
        assert fit(rows, [*NAMES, "d"], ridge=1.0).standard_errors.isfinite().all()


@pytest.mark.parametrize(
    "column",
    [
        lambda rows: rows.failed,
        lambda rows: rows.failed & (rows.stop == 1),
        lambda rows: ~rows.failed & (rows.unit < 20),
    ],
)
def test_separation_is_named_and_a_ridge_mends_it(rows, column):
    rows = rows.assign(d=column)
    with pytest.raises(DataError, match=r"\['d'\] separate"):
        fit(rows, [*NAMES, "d"], ties="breslow")
    assert fit(rows, [*NAMES, "d"], ridge=1.0).coefficients[3].abs() < 20


def test_empty_cells_and_no_failures_are_refused(rows):
    with pytest.raises(DataError, match=r"\['b'\] have empty"):
        fit(rows.assign(b=rows.b.where(rows.index != 3)))
    with pytest.raises(DataError, match="No row ends in a failure"):
        fit(rows.assign(failed=False))


def test_a_fit_cut_short_says_so(rows):
    with pytest.warns(ConvergenceWarning):
        fit(rows, trainer=default_trainer(max_epochs=1))
