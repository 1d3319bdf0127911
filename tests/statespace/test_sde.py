import math

import gpytorch
import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.linalg import expm

from torchprog.statespace.kalman import StateSpace, log_likelihood
from torchprog.statespace.sde import LinearSDE

close = torch.testing.assert_close


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def matern(length, variance):
    rate = math.sqrt(3) / length
    return LinearSDE.of_order(tensor([[rate**2, 2 * rate]]), tensor([[4 * rate**3 * variance]]))


def test_noise_is_the_integral_of_equation_25():
    coefficients = tensor([[1.0, 2.0, 1.5], [0.0, 0.3, 0.7]])
    sde = LinearSDE.of_order(coefficients, tensor([[1.0, 0.4], [0.4, 2.0]]), tensor([[0.2, -0.1], [-0.1, 0.3]]))
    G, W = sde.feedback.numpy(), sde.diffusion.numpy()
    np.testing.assert_array_equal(G[4], [-1, 0, -2, 0, -1.5, 0, 1, 0])
    gaps = [0.0, 0.01, 1.0, 7.0]
    for gap, transition, noise in zip(gaps, *sde.discretise(tensor(gaps)), strict=True):
        integral = quad_vec(lambda s: expm(G * s) @ W @ expm(G * s).T, 0, gap)[0]
        np.testing.assert_allclose(transition, expm(G * gap), atol=1e-10)
        np.testing.assert_allclose(noise, integral, atol=1e-9, rtol=1e-8)


@pytest.mark.parametrize("gap", [1e-6, 1.0, 1e5])
def test_a_drifting_wiener_process_has_its_closed_form_at_any_gap(gap):
    transition, noise = LinearSDE.of_order(tensor([[0.0]]), tensor([[2.0]]), tensor([[3.0]])).discretise(tensor([gap]))
    close(transition[0], tensor([[1, gap], [0, 1]]))
    close(noise[0], tensor([[2 * gap + gap**3, 1.5 * gap**2], [1.5 * gap**2, 3 * gap]]), atol=0, rtol=1e-8)


def test_a_very_long_gap_forgets_the_state():
    sde = matern(0.01, 2.0)
    transition, noise = sde.discretise(tensor([1e6]))
    assert transition.abs().max() < 1e-100
    close(noise[0], sde.stationary_cov())


def test_second_order_equation_is_the_matern_gaussian_process():
    generator = torch.Generator().manual_seed(0)
    times = (10 * torch.rand(60, generator=generator).double()).sort().values
    y = times.sin() + 0.3 * torch.randn(60, generator=generator)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5)).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = tensor(1.7), tensor(0.8)
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = tensor(0.09)
    exact = likelihood(gpytorch.distributions.MultivariateNormal(0 * y, kernel(times))).log_prob(y)
    sde = matern(0.8, 1.7)
    moves = sde.discretise(times.diff(prepend=times[:1]))
    model = StateSpace(tensor([0, 0]), sde.stationary_cov(), *moves, tensor([[[1, 0]]]), tensor([[0.09]]))
    close(log_likelihood(model, y[:, None]), exact)
    close(sde.autocovariance(times - times[30])[:, 0, 0], kernel(times).to_dense()[30])


def test_discretisation_is_differentiable_and_stays_on_its_device():
    def moves(coefficients, noise, gaps):
        with torch.device("meta"):
            return LinearSDE.of_order(coefficients, noise, noise).discretise(gaps)

    arguments = tensor([[1.0, 2.0]]), tensor([[0.5]]), tensor([0.1, 9.0])
    assert torch.autograd.gradcheck(moves, [x.requires_grad_() for x in arguments], fast_mode=True)
