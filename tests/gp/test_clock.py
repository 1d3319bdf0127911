import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline
from torch.distributions import MultivariateNormal

from torchprog.gp.bins import BINS, MEMORY, bin_readings, empty_patterns
from torchprog.gp.clock import ClockSignals, Moments
from torchprog.gp.clock_curves import solve_curves
from torchprog.gp.clock_likelihood import LifetimeLikelihood

ONE = torch.ones((), dtype=torch.float64)


def binned(times, values, density=1e9):
    owner = torch.zeros(len(times), dtype=torch.long)
    return bin_readings(1, owner, times, values, empty_patterns(values.numpy()), density * ONE)


def test_the_basis_is_scipys_cubic_b_splines_on_the_warped_fraction():
    fraction = torch.linspace(0, 1, 30, dtype=torch.float64)
    expected = BSpline.design_matrix(5 * fraction * (1 + fraction) / 2, np.arange(-3.0, 9), 3).toarray()
    np.testing.assert_allclose(ClockSignals(1, 1, 1, 1, 1, 8, ONE).basis(fraction), expected, atol=1e-12)


@pytest.mark.parametrize("wander", [0, 2.5])
@pytest.mark.parametrize("empty", [[], [0, 1], [0, 2], [1]])
def test_the_likelihood_of_a_lifetime_and_the_posterior_of_w_are_those_of_a_dense_gaussian(empty, wander):
    torch.manual_seed(0)
    signals = ClockSignals(2, 2, 2, 3, 2, 6, ONE)
    signals.coefficients.normal_(), signals.noise.uniform_(0.1, 1)
    times, values = torch.linspace(0.1, 0.7, 9, dtype=torch.float64), torch.randn(9, 3, dtype=torch.float64)
    values[1, empty] = values[4, empty[1:] if 1 in empty else empty] = torch.nan
    life, seen = ONE.new_tensor([[0.7, 1.6]]), ~values.flatten().isnan()
    data = signals.candidates(binned(times, values), life, wander)
    likelihood, x, covariance = signals.condition(data, signals.tables())
    correlation = torch.eye(9) + wander * (-(times[:, None] - times).abs() / MEMORY).exp()
    noise, y = torch.kron(correlation, signals.noise[1].diag())[seen][:, seen], values.flatten()[seen]
    # The whitening's determinant, which no lifetime changes, is left out.
    left_out = (noise.logdet() - signals.noise[1].repeat(9)[seen].log().sum()) / 2
    for candidate in range(2):
        curves = torch.einsum("tp,jdp->tjd", signals.basis(times / life[0, candidate]), signals.coefficients[1, 2])
        mean, loadings = curves.flatten(0, 1)[seen].split([1, 2], 1)
        dense = MultivariateNormal(mean[:, 0], loadings @ loadings.T + noise)
        gain, at = loadings.T @ dense.precision_matrix, (1, 2, 0, candidate)
        torch.testing.assert_close(likelihood[at], dense.log_prob(y) + np.log(0.5) + left_out)
        torch.testing.assert_close(x[1:, *at], gain @ (y - dense.mean))
        torch.testing.assert_close(covariance[1:, 1:, *at], torch.eye(2) - gain @ loadings)
    by_mode = likelihood.unflatten(1, (2, 2)).logsumexp(2).movedim(2, 0)
    torch.testing.assert_close(LifetimeLikelihood.of(signals)(data), by_mode)


def test_the_m_step_is_dense_regression_and_has_the_marginal_likelihoods_gradient():
    """With each unit's w known, the readings are one Gaussian whose covariance comes from the kernel."""
    torch.manual_seed(0)
    signals = ClockSignals(1, 1, 1, 1, 1, 6, ONE)
    x = torch.stack([ONE.expand(4), ONE.new_tensor([-1, -1, 1, 1])], 1)
    times, y = torch.linspace(0.1, 1, 7, dtype=torch.float64), torch.randn(4, 7, dtype=torch.float64)
    data = [signals.candidates(binned(times, row[:, None]), ONE.view(1, 1), 0) for row in y]
    pairs, projection = (torch.stack([unit[field].flatten() for unit in data]) for field in (0, 1))
    sums = torch.einsum("up,ua,ub->pab", pairs, x, x), x.T @ projection, y.square().sum(), 28 * ONE
    surrogate = signals.update(Moments(*(part[None, None, None] for part in sums), (x.T @ x)[None, None]))[1]

    design, prior = torch.kron(x, signals.basis(times)), torch.block_diag(*signals.prior()[0])
    covariance = design @ prior @ design.T + 0.5 * torch.eye(28)
    expected = prior @ design.T @ torch.linalg.solve(covariance, y.flatten())
    torch.testing.assert_close(signals.coefficients.flatten(), expected)
    dense = MultivariateNormal(0 * y.flatten(), covariance).log_prob(y.flatten())
    torch.testing.assert_close(*(torch.autograd.grad(each, list(signals.parameters())) for each in (surrogate, dense)))


@pytest.mark.parametrize("shared", [False, True])
def test_repeated_m_steps_reach_the_joint_regression_where_the_curves_regressors_are_correlated(shared):
    torch.manual_seed(0)
    sensors, curves, functions = 2, 3, 4
    design = torch.randn(1 if shared else sensors, 60, curves * functions, dtype=torch.float64)
    design += design.roll(functions, -1) / 2
    projection, noise = design.mT @ torch.randn(sensors, 60, 1, dtype=torch.float64), ONE.new_tensor([0.3, 2])
    prior, mean = 4 * torch.eye(functions).to(ONE).expand(sensors, curves, -1, -1), ONE.new_zeros(1, 1, 2, 3, 4)
    for _ in range(25):
        mean = solve_curves((design.mT @ design)[None, None], projection.view_as(mean), noise[None], prior, mean).mean
    ridge = 4 * noise[:, None, None] * torch.eye(curves * functions)
    torch.testing.assert_close(mean.flatten(), torch.linalg.solve(design.mT @ design + ridge, projection).flatten())


@pytest.mark.parametrize("wander", [0, 2.5])
def test_leaving_out_empty_bins_and_other_members_changes_no_likelihood(wander):
    torch.manual_seed(0)
    signals, owner = ClockSignals(3, 2, 2, 2, 2, 6, ONE), torch.tensor([0] * 9 + [2] * 4)
    signals.noise.uniform_(0.1, 1)
    times, values = torch.rand(13, dtype=torch.float64), torch.randn(13, 2, dtype=torch.float64)
    values[3, 0] = torch.nan
    bins, life = bin_readings(3, owner, times, values, [0, 1], 1e9 * ONE), 1 + torch.rand(3, 5, dtype=torch.float64)
    assert bins.packed().times.shape[1] <= 9
    whole = LifetimeLikelihood.of(signals)
    brief = whole.among([0, 2])(signals.candidates(bins.packed(), life, wander))
    torch.testing.assert_close(brief, whole(signals.candidates(bins, life, wander))[:, [0, 2]])


def test_sampling_faster_than_in_training_adds_no_weight():
    for count in (400, 40_000):
        times = torch.linspace(0, 1, count, dtype=torch.float64)
        bins = binned(times, times[:, None], density=200)
        torch.testing.assert_close(bins.values[..., 0], bins.times)
        torch.testing.assert_close(bins.weight.flatten(), ONE.new_full((BINS,), 5))
