"""The fast marginal likelihood and posterior, against GPyTorch's dense ones."""

import gpytorch
import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

from torchprog.gp.convolved import ConvolvedSignals, Moments, pair_moments
from torchprog.gp.grid import grid_sums
from torchprog.gp.kernel import ConvolvedKernel

UNITS, NOISE = 3, 0.04


class Dense(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood().double())
        self.kernel, self.likelihood.noise = kernel, torch.tensor(NOISE, dtype=torch.float64)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


@pytest.fixture
def problem():
    """The paper's model: each unit is a task of the kernel, with fixed weights and widths of its own."""
    torch.manual_seed(0)
    signals = ConvolvedSignals(1, 1, torch.tensor(2.0, dtype=torch.float64), (8, 30), UNITS, 1)
    signals.kernel.weight.data.uniform_(0.5, 1.5)
    signals.noise.fill_(NOISE)
    owner, times = torch.randint(UNITS, (90,)), signals.grid[torch.randint(96, (90,))]
    y = (3 * times).sin() + 0.2 * torch.randn(90, dtype=torch.float64)
    sums = grid_sums(signals.grid, UNITS, owner, times, y[:, None], complete=True)
    pairs = sums.pairs.transpose(0, 1)[None, :, :, None, None].expand(-1, -1, -1, 3, 3, -1)
    projection = sums.projection.transpose(0, 1)[None, :, :, None].expand(-1, -1, -1, 3, -1)
    moments = Moments(pairs, projection, sums.squares.sum(0)[None], sums.readings.sum(0)[None], *[None] * 5)
    return signals, moments, torch.stack([times, owner], -1), y


def twin(signals, sparse):
    source = signals.kernel
    points = source.inducing_points[0, 0].split(source.sizes) if sparse else None
    kernel = ConvolvedKernel(UNITS, 3, points).double()
    kernel.initialize(weight=source.weight.data[0, 0], raw_width=source.raw_width.data[0, 0])
    kernel.latent_lengthscale = source.latent_lengthscale.data[0, 0]
    return kernel


def dense_evidence(model, x, y):
    with gpytorch.settings.fast_computations(False, False, False):
        return len(y) * gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)


def test_the_marginal_likelihood_and_its_gradient_are_the_dense_ones(problem):
    signals, moments, x, y = problem
    fast = signals.posterior(moments, signals.kernel.features(signals.grid)).log_evidence.sum()
    model = Dense(x, y, twin(signals, sparse=True))
    dense = dense_evidence(model, x, y)
    torch.testing.assert_close(fast, dense)
    (fast + dense).backward()
    for name in ("weight", "raw_width"):
        torch.testing.assert_close(getattr(signals.kernel, name).grad[0, 0], getattr(model.kernel, name).grad)
    assert fast.item() == pytest.approx(dense_evidence(Dense(x, y, twin(signals, sparse=False)), x, y).item(), abs=0.02)


def test_the_posterior_is_the_dense_one(problem):
    signals, moments, x, y = problem
    features = signals.kernel.features(signals.grid)
    posterior = signals.posterior(moments, features)
    signals.inducing_mean, signals.inducing_covariance = posterior.mean, posterior.covariance
    mean, covariance = signals.latents(features)
    size = len(signals.grid)
    dense = Dense(x, y, twin(signals, sparse=True)).eval()(torch.stack([signals.grid, torch.ones(size)], -1))
    torch.testing.assert_close(mean[0, 0, 1].sum(-1), dense.mean)
    torch.testing.assert_close(covariance[0, 0, 1, :size].sum((-2, -1)), dense.variance)
    torch.testing.assert_close(covariance[0, 0, 1, size:].sum((-2, -1)), 2 * dense.covariance_matrix.diagonal(1))


@pytest.mark.parametrize("complete", [False, True])
def test_a_new_units_evidence_and_weights_are_those_of_a_dense_gaussian(complete):
    torch.manual_seed(1)
    signals = ConvolvedSignals(1, 3, torch.tensor(1.0, dtype=torch.float64), (5,), 1, 2)
    curves = torch.randn(1, 3, 1, len(signals.grid), 2, dtype=torch.float64)
    times, values = torch.rand(7, dtype=torch.float64), torch.randn(7, 3, dtype=torch.float64)
    if not complete:
        values[2, 1] = torch.nan
    sums = grid_sums(signals.grid, 1, torch.zeros(7, dtype=torch.long), times, values, complete)
    fast = signals.condition(sums, pair_moments(curves), curves)

    blocks = [np.stack([np.interp(times, signals.grid, column) for column in curve[0].T], 1) for curve in curves[0]]
    seen = ~values.T.flatten().isnan()
    design, y = torch.block_diag(*map(torch.from_numpy, blocks))[seen], values.T.flatten()[seen]
    loadings = signals.loadings[0].flatten(0, 1)
    mean, prior = loadings[:, 0], loadings[:, 1:] @ loadings[:, 1:].T + torch.block_diag(*signals.own[0])
    marginal = design @ prior @ design.T + 0.1 * torch.eye(len(y), dtype=torch.float64)
    gain = prior @ design.T @ marginal.inverse()
    torch.testing.assert_close(fast.log_evidence.squeeze(), MultivariateNormal(design @ mean, marginal).log_prob(y))
    torch.testing.assert_close(fast.mean.flatten(), mean + gain @ (y - design @ mean))
    torch.testing.assert_close(fast.covariance()[0, 0, 0, 1], (prior - gain @ design @ prior)[2:4, 2:4])
