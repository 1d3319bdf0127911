import numpy as np
import pytest
import torch
from scipy import stats

from torchprog.data.wear_simulation import wearing_fleet
from torchprog.models.firstpassage.outlook import competing
from torchprog.models.firstpassage.paths import CELLS, Paths, passage_survival
from torchprog.models.firstpassage.priors import STATE, Scales, effect_covariance, scale_prior
from torchprog.models.firstpassage.records import Gauge
from torchprog.models.firstpassage.series import BINS, Series
from torchprog.models.firstpassage.wear import Effects

GAUGE = Gauge("wear", 0.0, 1.0, 0.01, True)


def normal(*shape):
    return torch.from_numpy(np.random.default_rng(0).standard_normal(shape))


def one_unit(values):
    return Series(np.zeros(len(values), int), np.arange(len(values), dtype=float), np.array(values, float))


def test_a_path_and_its_inverse_agree_also_beyond_the_last_cell():
    paths, wear = Paths(normal(3, CELLS)), torch.linspace(0, 3, 40).double().expand(3, -1)
    torch.testing.assert_close(paths.wear(paths.age(wear)), wear)
    torch.testing.assert_close(Paths(torch.full((CELLS,), 2.0).double().log()).age(wear[0]), wear[0] / 2)


def test_the_jacobian_is_that_of_autograd():
    log_speed, ages = normal(CELLS), torch.tensor([0.003, 0.2, 0.9, 5.0]).double()
    expected = torch.autograd.functional.jacobian(lambda each: Paths(each).wear(ages), log_speed)
    torch.testing.assert_close(Paths(log_speed).jacobian(ages), expected)


@pytest.mark.parametrize("diffusion", [1e-5, 0.01, 3.0])
def test_the_passage_is_inverse_gaussian(diffusion):
    gap = 0.4
    law = stats.invgauss(diffusion / gap, scale=gap**2 / diffusion)
    drifted = torch.from_numpy(law.ppf([0.001, 0.2, 0.5, 0.9, 0.9999]))
    found = passage_survival(torch.tensor(gap).double(), drifted, diffusion * drifted)
    np.testing.assert_allclose(found, law.sf(drifted), rtol=1e-4)


def test_the_fleets_effects_are_those_of_a_dense_calculation():
    scales, data = Scales(*scale_prior(GAUGE)[0].exp()), normal(5, 4, STATE + 3)
    design, residual, centre = data[..., :-1], data[..., -1], normal(STATE + 2)
    found, prior, rows = (
        Effects.given(design, residual, centre, scales),
        effect_covariance(scales, 1),
        design.flatten(0, 1),
    )
    marginal = rows @ prior @ rows.T + torch.eye(20)
    gain = prior @ rows.T @ marginal.inverse()
    torch.testing.assert_close(found.mean, centre + gain @ residual.flatten())
    torch.testing.assert_close(found.covariance, prior - gain @ rows @ prior)
    density = stats.multivariate_normal(cov=marginal).logpdf(residual.flatten())
    assert found.deviance == pytest.approx(-2 * density - 20 * np.log(2 * np.pi))


def test_constant_hazards_compete_in_proportion():
    grid = torch.linspace(0, 2, 30).double()[None]
    curves = competing(grid, [torch.exp(-rate * grid) for rate in (1, 3, 0)])
    np.testing.assert_allclose(curves.mode_probs[0], [0.25, 0.75, 0], atol=1e-9)
    torch.testing.assert_close(curves.survival[0], torch.exp(-4 * grid).expand(3, -1))


@pytest.mark.parametrize("length", [1, 5, BINS, 1000])
def test_bins_keep_every_reading_and_end_with_the_smallest(length):
    times, values, count = one_unit(np.arange(length) ** 2).binned(2)
    assert count.sum(1).tolist() == [length, 0]
    assert (values * count).sum() == pytest.approx((np.arange(length) ** 2).sum())
    assert (np.diff(times[0][count[0] > 0]) > 0).all()
    assert 1 <= count[0, -1] <= 1 + length / 80


def test_a_spike_is_dropped_but_a_step_and_the_last_reading_stay():
    kept = one_unit([0, 0, 9, 9, 0, 0, 0, 5, 5, 5, 5, 20]).without_spikes(0.1)
    assert kept.values.tolist() == [0, 0, 0, 0, 0, 5, 5, 5, 5, 20]


def test_a_jump_is_told_from_quick_wear():
    steep = 0.2 * np.arange(12.0) ** 1.5
    assert not one_unit(steep).jumps(0.001).any()
    jumps = one_unit(0.01 * np.arange(12) + 0.3 * (np.arange(12) >= 7)).jumps(0.001)
    np.testing.assert_allclose(jumps, 0.3 * (np.arange(12) == 7), atol=1e-12)


def test_jumps_are_learned_only_where_wear_jumps():
    def learned(fleet):
        return GAUGE._replace(noise=GAUGE.series(fleet).noise()).with_jumps(fleet, fleet.failed)

    # Ten exponential jumps of mean 0.07 in 100 hours. Those lost in the noise are left to the path.
    gauge = learned(wearing_fleet("jumps", 60, until=50, noise=0.001))
    assert (gauge.jump_drift, gauge.jump_size) == pytest.approx((0.007, 0.14), rel=0.3)
    knee = wearing_fleet("knee", noise=0.001)
    assert not learned(knee).jump_drift
    assert not learned(knee.changed(values=knee.values.round(1))).jump_drift
