import pytest
import torch

from torchprog.errors import OptionError
from torchprog.statespace.extended import linearise
from torchprog.statespace.physics import CHILLERS, Physics, ScaledPhysics, gordon_ng, three_state, two_state

close = torch.testing.assert_close
NOISE = torch.randn(200, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
CONDITIONS = torch.tensor([225, 299, 280]) + torch.tensor([20, 1.5, 0.5]) * NOISE
Q, Tc, Te = CONDITIONS.T
POWER = gordon_ng(Q, Tc, Te, entropy=0.05, leak=150.0, resistance=0.06)


def test_each_form_solves_its_published_equation():
    close(
        three_state(Q, Tc, Te, gamma_1=1, gamma_2=2, gamma_3=3) / Q,
        -1 + Tc / Te - 1 / Q + 2 * Tc / Q - 3 * Tc / (Te * Q),
    )
    close((two_state(Q, Tc, Te, alpha_1=-5, alpha_2=0.1) / Q + 1 - Tc / Te) * Q, -5 + 0.1 * Tc)
    heat = POWER / Q + 1
    close(heat * Te / Tc - 1, 0.05 * Te / Q + 150 * (Tc - Te) / (Tc * Q) + 0.06 * heat * Q / Tc)


def test_the_origin_is_the_true_state_and_the_coordinates_are_orthonormal():
    scaled = ScaledPhysics.fit(Physics.of(gordon_ng), CONDITIONS, POWER, CONDITIONS[0])
    close(scaled.origin, POWER.new_tensor([0.05, 150, 0.06]), rtol=1e-3, atol=0)
    value, slopes = (x[:, 0] for x in linearise(scaled, POWER.new_zeros(3), CONDITIONS))
    close(slopes.T @ slopes / 200, torch.eye(3).double(), atol=0.01, rtol=0)
    close(slopes[:, 0], value, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", CHILLERS)
def test_constant_conditions_give_finite_coordinates_and_linearity_is_noticed(name):
    scaled = ScaledPhysics.fit(Physics.of(CHILLERS[name]), CONDITIONS[:1].repeat(200, 1), POWER, CONDITIONS[0])
    assert scaled.basis.isfinite().all()
    assert scaled.linear == (name != "gordon_ng")


def test_curvature_bends_the_response_everywhere_but_at_the_reference():
    scaled = ScaledPhysics.fit(Physics.of(gordon_ng), CONDITIONS, POWER, CONDITIONS[0])
    state = POWER.new_tensor([0, 0, 0, 1, 0, 1])
    ratio = scaled.bent(CONDITIONS)(state, CONDITIONS) / scaled(state, CONDITIONS)
    assert ratio[0] == 1 and (ratio[1:] > 1).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda load, wear: load * wear, "after a \\*"),
        (lambda load, *, wear: load * wear, "rough value"),
        (lambda load, *, wear=0.0: load / wear, "division by zero"),
        (lambda load, *, wear=1.0, spare=1.0: load * wear, "'spare'.* no effect"),
        (lambda load, *, wear=1.0: load * wear.numpy(), "elementwise"),
    ],
)
def test_unusable_physics_says_why(function, message):
    with pytest.raises(OptionError, match=message):
        ScaledPhysics.fit(Physics.of(function), CONDITIONS[:, :1], POWER, CONDITIONS[0, :1])
