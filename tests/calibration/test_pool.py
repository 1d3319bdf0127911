import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import norm

from torchprog.calibration.pool import fit_pool, fit_widening, held_out
from torchprog.calibration.weights import best_weights
from torchprog.curves import survival_at
from torchprog.data.hard_fleets import hard_fleet

HELD, _ = held_out(hard_fleet("sparse", 100, 500, 1).train, seed=0)
GRID = torch.linspace(0, 900, 601, dtype=torch.float64).expand(len(HELD.rul), -1)


def forecaster(error, claimed=None, seed=0):
    """Log-normal curves whose median is off by `error`, and which claim to be off by `claimed`."""
    centre = np.log(HELD.rul) + error * np.random.default_rng(seed).standard_normal(len(HELD.rul))
    scale = np.broadcast_to(error if claimed is None else claimed, centre.shape)
    return GRID, torch.from_numpy(norm.sf(np.log(GRID.numpy() + 1e-30), centre[:, None], scale[:, None]))


@pytest.mark.parametrize("seed", range(4))
def test_the_best_weights_are_those_of_a_general_optimiser(seed):
    random = np.random.default_rng(seed)
    errors = random.normal(size=(5, 12)) + random.uniform(0, 3, (5, 1)) * random.normal(size=12)
    gram, total = errors @ errors.T, {"type": "eq", "fun": lambda w: w.sum() - 1}
    found = minimize(lambda w: w @ gram @ w, np.full(5, 0.2), bounds=[(0, 1)] * 5, constraints=total, tol=1e-12)
    np.testing.assert_allclose(best_weights(torch.from_numpy(gram)), found.x, atol=1e-5)


def test_identical_members_are_no_trouble():
    assert best_weights(torch.ones(3, 3, dtype=torch.float64)).sum() == pytest.approx(1)


def test_a_mixture_of_calibrated_members_is_sharpened_until_it_is_calibrated():
    curves = [forecaster(0.2, seed=seed) for seed in range(3)]
    pool = fit_pool(HELD, curves, seed=0)
    plain = pool._replace(sharpness=torch.ones_like(pool.sharpness))
    assert HELD.coverage(*plain.mix(curves)) > 0.98
    assert HELD.coverage(*pool.mix(curves)) == pytest.approx(0.9, abs=0.03)
    assert HELD.crps(*pool.mix(curves)).sum() < 0.7 * HELD.crps(*curves[0]).sum()


def test_an_overconfident_member_is_widened():
    curves = [forecaster(0.3, claimed=0.2)]
    assert HELD.coverage(*curves[0]) < 0.76
    assert HELD.coverage(*fit_pool(HELD, curves, seed=0).mix(curves)) == pytest.approx(0.9, abs=0.03)


def test_each_member_leads_at_the_stage_where_it_is_better_and_a_useless_one_gets_nothing():
    late = HELD.rul < np.median(HELD.rul)
    curves = [forecaster(np.where(late, 0.05, 0.4)), forecaster(np.where(late, 0.4, 0.05), seed=1)]
    weights = fit_pool(HELD, [*curves, forecaster(2.0, seed=2)], seed=0).weights
    assert weights[0, 0] > 0.8 and weights[-1, 1] > 0.8 and not weights[:, 2].any()


def test_without_sharpening_the_pool_is_the_weighted_sum_of_curves_on_different_grids():
    one, other = forecaster(0.3), forecaster(0.3, seed=1)
    curves = [one, (1.37 * other[0], other[1])]
    pool = fit_pool(HELD, curves, seed=0)
    pool = pool._replace(weights=pool.weights.new_tensor([[0.3, 0.7]] * 4), sharpness=torch.ones_like(pool.sharpness))
    at = GRID.new_tensor([20, 80, 200])
    expected = 0.3 * survival_at(*curves[0], at) + 0.7 * survival_at(*curves[1], at)
    np.testing.assert_allclose(survival_at(*pool.mix(curves), at), expected, atol=0.012)


def test_widening_mends_an_overconfident_model_and_leaves_any_other_alone():
    narrow = forecaster(0.3, claimed=0.2)
    assert HELD.coverage(*fit_widening(HELD, narrow, seed=0).mix([narrow])) == pytest.approx(0.9, abs=0.03)
    assert fit_widening(HELD, forecaster(0.3, claimed=0.4), seed=0) is None
