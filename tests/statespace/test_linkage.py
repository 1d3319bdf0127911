"""The importance weights of one step, against weighted draws from the copula itself."""

import pytest
import torch

from torchprog.statespace.copulas import Clayton
from torchprog.statespace.kalman import StateSpace, kalman_filter
from torchprog.statespace.linkage import Increments, LinkedNoise
from torchprog.statespace.smoother import backward_chain, smooth

PAIR, COPULA = slice(0, 2), Clayton(3.0).requires_grad_(False)
COV = 4 * torch.tensor([[1, COPULA.covariance()], [COPULA.covariance(), 1]], dtype=torch.float64)


def normal_points(count):
    return 2 * torch.special.ndtri(torch.stack(COPULA.sample(count, torch.Generator().manual_seed(0)), -1))


@pytest.mark.parametrize("reading", [-4.0, 4.0])
def test_the_shifted_smoother_gives_the_copulas_posterior_mean(reading):
    eye = torch.eye(2, dtype=torch.float64)
    # The first readings fix both states at zero, and the last one sees the first state after one more step.
    design, noise = eye.expand(2, 2, 2), eye.new_tensor([[1e-8, 1e-8], [0.5, 1.0]])
    model, y = (
        StateSpace(0 * eye[0], eye, eye[None], COV[None], design, noise),
        eye.new_tensor([[0, 0], [reading, torch.nan]]),
    )
    plain = backward_chain(model, kalman_filter(model, y))
    shifted = model._replace(shift=Increments.of(model, plain, PAIR).shift(model, COPULA, PAIR, 2))
    points = normal_points(40_000)
    truth = (-((points[:, 0] - reading) ** 2) / (2 * 0.5)).softmax(0) @ points
    assert (smooth(backward_chain(shifted, kalman_filter(shifted, y))).mean[1] - truth).abs().max() < 0.06
    assert (smooth(plain).mean[1] - truth).abs().max() > 0.3


@pytest.mark.parametrize(
    ("readings", "steps", "least", "most"), [(1, 1, 0.45, 1), (0.25, 4, 0.45, 1), (16, 1, 0, 0.25)]
)
def test_a_forecasts_noise_keeps_its_covariance_and_has_one_increment_a_reading(readings, steps, least, most):
    generator = torch.Generator().manual_seed(0)
    linked = LinkedNoise(COPULA.at(COPULA.raw[None]), COV[None], PAIR, readings, generator)
    total = sum(linked(torch.zeros(1, 20_000, 2, dtype=torch.float64))[0] for _ in range(steps))
    torch.testing.assert_close(total.T.cov(), steps * COV, rtol=0.06, atol=0)
    both = total.sum(1) / total.sum(1).std()
    assert least < -2 * both.pow(3).mean() < most
