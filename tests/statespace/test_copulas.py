import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.distributions.copula.api import ClaytonCopula, FrankCopula

from torchprog.statespace.copulas import AliMikhailHaq, Clayton, Frank, Independence
from torchprog.statespace.spline import SplineCopula

close = torch.testing.assert_close
GRID = torch.linspace(0.02, 0.98, 49, dtype=torch.float64)


def spline(*raw):
    return SplineCopula(len(raw)).at(torch.tensor(raw, dtype=torch.float64))


COPULAS = {
    "independence": Independence(),
    "clayton": Clayton(2.0),
    "frank": Frank(5.0),
    "negative frank": Frank(-4.0),
    "neutral frank": Frank(),
    "amh": AliMikhailHaq(0.7),
    "negative amh": AliMikhailHaq(-0.8),
    "spline": spline(1.0, -1.0, 0.5, 1.0, -0.5, 0.0, 1.0),
    "negative spline": spline(-1.0, 0.5, 0.0, -1.0),
}
every_copula = pytest.mark.parametrize("copula", COPULAS.values(), ids=COPULAS)


@every_copula
@torch.no_grad()
def test_density_has_uniform_margins(copula):
    x = torch.linspace(-6, 6, 801, dtype=torch.float64)
    weights = torch.tensor(stats.norm.pdf(x)) * 12 / 800
    margins = copula.density(GRID[:, None], torch.special.ndtr(x)) @ weights
    close(margins, torch.ones_like(GRID), atol=1e-3, rtol=0)
    close(copula.cdf(GRID, torch.ones_like(GRID)), GRID, atol=1e-5, rtol=0)
    assert (copula.cdf(GRID, torch.zeros_like(GRID)) == 0).all()


@every_copula
def test_density_and_lambda_are_the_derivatives_that_define_them(copula):
    u, v = GRID.clone().requires_grad_(), GRID.roll(11).requires_grad_()
    (slope,) = torch.autograd.grad(copula.cdf(u, v).sum(), u, create_graph=True)
    close(torch.autograd.grad(slope.sum(), v)[0], copula.density(u, v), rtol=5e-3, atol=1e-3)
    close(1 / torch.autograd.grad(copula.log_generator(u).sum(), u)[0], copula.lam(u), rtol=1e-3, atol=0)


@every_copula
@torch.no_grad()
def test_samples_have_the_stated_cdf_tau_and_covariance(copula):
    u, v = copula.sample(20_000, torch.Generator().manual_seed(0))
    assert min(stats.kstest(x, "uniform").pvalue for x in (u, v)) > 0.001
    close(
        ((u[:, None] < GRID) & (v[:, None] < 0.4)).double().mean(0),
        copula.cdf(GRID, GRID * 0 + 0.4),
        atol=0.012,
        rtol=0,
    )
    assert float(copula.kendall_tau()) == pytest.approx(stats.kendalltau(u, v).statistic, abs=0.015)
    covariance = np.cov(2 * stats.norm.ppf(u), 3 * stats.norm.ppf(v))[0, 1]
    assert float(copula.covariance(2.0, 3.0)) == pytest.approx(covariance, abs=0.15)


@pytest.mark.parametrize(("ours", "peer"), [(Clayton(2.0), ClaytonCopula(2.0)), (Frank(5.0), FrankCopula(5.0))])
@torch.no_grad()
def test_families_match_statsmodels(ours, peer):
    u, v = GRID, GRID.roll(11)
    np.testing.assert_allclose(ours.cdf(u, v), peer.cdf(np.c_[u, v]))
    np.testing.assert_allclose(ours.density(u, v), peer.pdf(np.c_[u, v]))
    assert float(ours.kendall_tau()) == pytest.approx(peer.tau(), abs=1e-5)


@torch.no_grad()
def test_closed_forms():
    u, v = GRID, GRID.roll(11)
    close(Independence().lam(u), u * u.log())
    close(Independence().density(u, v), torch.ones_like(u))
    close(AliMikhailHaq(0.7).cdf(u, v), u * v / (1 - 0.7 * (1 - u) * (1 - v)))
    assert abs(Independence().covariance()) < 1e-12
    assert abs(SplineCopula().kendall_tau()) < 0.01


@given(st.lists(st.floats(-30, 30), min_size=2, max_size=12))
def test_spline_meets_equation_22_for_any_parameters(raw):
    copula, u = spline(*raw), torch.linspace(0, 1, 501, dtype=torch.float64)
    lam = copula.lam(u)
    assert (copula.eta < 0).all() and (lam[1:-1] < 0).all()
    assert lam[[0, -1]].abs().max() < 1e-12
    assert (lam.diff() / u.diff() < 1).all() and (copula.kendall_density(u) > 0).all()
    assert copula.covariance().abs() < 1


@pytest.mark.parametrize("truth", [Clayton(2.0), Frank(5.0), Frank(-3.0)])
def test_spline_recovers_lambda_from_samples(truth):
    fitted = SplineCopula().fit(*truth.sample(3000, torch.Generator().manual_seed(0)))
    assert (fitted.lam(GRID) - truth.lam(GRID)).abs().max() < 0.015
    assert (Independence().lam(GRID) - truth.lam(GRID)).abs().max() > 0.1


@every_copula
def test_parameters_batch_and_carry_gradients(copula):
    raw = torch.stack([copula.raw.detach() + 0.1, copula.raw.detach() - 0.2]).requires_grad_()

    def outputs(raw):
        other = copula.at(raw)
        with torch.device("meta"):
            return other.log_density(GRID, GRID.roll(11)), other.covariance(), other.kendall_tau()

    close(tuple(x[1] for x in outputs(raw)), outputs(raw[1]))
    assert not raw.numel() or torch.autograd.gradcheck(outputs, raw, fast_mode=True)
