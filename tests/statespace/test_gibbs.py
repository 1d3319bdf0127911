"""The data layer, and the two ways to draw its parameters, on series with known parameters."""

import pytest
import torch

from torchprog.statespace.dynamics import Dynamics
from torchprog.statespace.excess import Mixture
from torchprog.statespace.gibbs import Diagnostics, Gibbs
from torchprog.statespace.importance import importance_sample
from torchprog.statespace.kalman import log_likelihood
from torchprog.statespace.sde import LinearSDE
from torchprog.statespace.smoother import matrix_root
from torchprog.training.isolation import isolated

close = torch.testing.assert_close


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def series(steps, copula, scales, disturbance=False):
    """Equation 28's model, parameters with these scales, and readings drawn from them."""
    dynamics = Dynamics(tensor([1 / steps] * steps), 1 / steps, 2, 1, copula, disturbance, False, 0)
    truth = dynamics.prior_mean.clone()
    truth[: len(scales)] = tensor(scales).log()
    model = dynamics(truth)
    design = model.design.repeat(steps, 1, 1)
    design[..., 0], design[..., 1] = 1, torch.randn(steps, 1)
    state, y = 0.01 * torch.randn_like(model.initial_mean), []
    for row in design:
        state = model.transition[0] @ state + matrix_root(model.state_noise[0]) @ torch.randn_like(state)
        y.append(row @ state + scales[0] * torch.randn(1))
    return dynamics, truth, design, torch.stack(y)


def sample(dynamics, design, y, centre, spread, sweeps, chains, **options):
    sampler = Gibbs(dynamics, design, y, centre, spread[: dynamics.free].diag(), chains)
    sampler.adapt(torch.stack([sampler.sweep(warming=True) for _ in range(20)], 1))
    return torch.stack([sampler.sweep(**options) for _ in range(sweeps)], 1)


def test_the_model_is_the_exact_discretisation_with_the_copulas_covariance():
    gaps = tensor([0.1, 0.01, 0.5, 0.1])
    dynamics = Dynamics(gaps, 0.1, 3, 2, "frank", False, True, 0)
    parameters = tensor([0.1, 1, 2, 3, 4, 5, 6, 2]).log()
    drift = tensor([16, 25, 36]).diag()
    drift[0, 1] = drift[1, 0] = dynamics.link(parameters).covariance(4, 5)
    assert drift[0, 1] > 5
    expected = LinearSDE.of_order(torch.zeros(3, 2).double(), tensor([1, 4, 9]).diag(), drift).discretise(gaps)
    close(tuple(dynamics(parameters)[2:4]), expected, rtol=1e-3, atol=1e-12)


def test_first_order_steps_are_equation_29():
    model = Dynamics(tensor([1.0]), 1.0, 2, 1, "independence", False, False, 0)(tensor([1, 2, 3, 4, 5]).log())
    close(model.transition[0], torch.eye(4).double() + tensor([1, 1]).diag(2))
    close(model.state_noise[0], tensor([4, 9, 16, 25]).diag())


def test_prior_precision_is_the_priors_curvature():
    dynamics = Dynamics(tensor([0.1]), 0.1, 3, 1, "spline", True, True, 0)
    point = dynamics.prior_mean + 1
    hessian = torch.autograd.functional.hessian(lambda x: dynamics.log_priors(x).sum(), point)
    close(dynamics.prior_precision(point), -hessian.diagonal())


def test_the_sampler_recovers_known_parameters():
    with isolated(0):
        dynamics, truth, design, y = series(200, "spline", [0.002, 0.06, 0.004, 0.02, 0.005])
        draws = sample(dynamics, design, y, dynamics.prior_mean, dynamics.prior_scale, 130, 6)[:, 50:].flatten(0, 1)
    low, high = draws.quantile(tensor([0.005, 0.995]), 0)
    assert ((low < truth) & (truth < high)).all()
    close(draws.mean(0)[:2], truth[:2], atol=0.3, rtol=0)
    assert (draws.std(0)[:2] < 0.35).all()


@pytest.mark.parametrize("collapse", [False, True])
def test_the_sampler_and_importance_weights_agree_with_brute_force(collapse):
    with isolated(0):
        dynamics, truth, design, y = series(12, "frank", [0.01, 0.05, 0.003, 0.02, 0.005], disturbance=True)

        def likelihood(parameters):
            return log_likelihood(dynamics(parameters)._replace(design=design), y)

        prior = dynamics.prior_mean + dynamics.prior_scale * torch.randn(6000, len(truth))
        walls = dynamics.log_priors(prior) + ((prior - dynamics.prior_mean) / dynamics.prior_scale).square() / 2
        weights = (likelihood(prior) + walls.sum(-1)).softmax(0)
        mean, spread = weights @ prior, prior.T.cov(aweights=weights).diagonal().sqrt()
        draws = sample(dynamics, design, y, mean, spread, 60, 40, collapse=collapse).flatten(0, 1)
        steps, shares = importance_sample(
            lambda x: likelihood(mean + spread * x) + dynamics.log_priors(mean + spread * x).sum(-1), 0 * mean
        )
    assert ((draws.mean(0) - mean) / spread).abs().max() < 0.35
    close(draws.std(0), spread, rtol=0.25, atol=0)
    assert (shares @ steps).abs().max() < 0.5


def test_diagnostics_tell_mixed_chains_from_stuck_ones():
    draws = torch.randn(4, 1000, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    mixed = Diagnostics.of(draws)
    assert mixed.converged and ((mixed.ess - 4000).abs() < 500).all()
    assert not Diagnostics.of(draws + tensor([0, 0, 0, 1])[:, None, None]).converged
    assert (Diagnostics.of(draws[:, :50].repeat_interleave(20, 1)).ess < 300).all()


def test_a_mixtures_interval_holds_its_probability():
    mixture = Mixture(tensor([[0, 1], [3, 1]]), tensor([[1, 4], [0.25, 4]]))
    low, high = mixture.interval(0.9)
    close(torch.stack([mixture.above(low), mixture.above(high)]), tensor([[0.95] * 2, [0.05] * 2]), atol=1e-5, rtol=0)
    close(high[1], tensor(1 + 2 * 1.644853627))
