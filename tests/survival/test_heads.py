"""The heads, trained as the models train them, recover known coefficients under censoring and delayed entry."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import WeibullAFTFitter

from torchprog.data.fleet import Fleet
from torchprog.models.joint.model import Parts
from torchprog.survival.baseline import Baseline
from torchprog.survival.hazard import exposure_nodes
from torchprog.survival.heads import CoxHead, Exposure, Heads
from torchprog.training.isolation import isolated
from torchprog.training.stages import fit_heads

GRID = np.linspace(1e-4, 6, 1500)
BASELINES = {
    "exponential": lambda t: -2 + 1.5 * t,
    "weibull": lambda t: -0.5 + 1.5 * np.log(t),
    "spline": lambda t: -0.5 + 1.5 * np.log(t),
    "piecewise": lambda t: -0.5 + 0 * t,
}
GAMMA, BETA = np.array([0.7, -0.5]), np.array([0.8, 0.3])


@cache
def fitted(name, units=500, labelled=1.0, **options):
    random = np.random.default_rng(0)
    mode, x, rate = (random.random(units) < 0.3).astype(int), random.normal(size=units), random.normal(size=units)
    log_hazard = BASELINES[name](GRID) + (GAMMA[mode] * x)[:, None] + (BETA[mode] * rate)[:, None] * np.minimum(GRID, 2)
    cumulative = np.exp(log_hazard).cumsum(1) * (GRID[1] - GRID[0])
    entry = random.uniform(0, 1, units) * (random.random(units) < 0.6)
    needed = cumulative[range(units), np.searchsorted(GRID, entry)] + random.exponential(size=units)
    life = np.append(GRID, np.inf)[(cumulative < needed[:, None]).sum(1)]
    end = np.minimum(life, entry + random.uniform(0.2, 2.5, units))
    failed = life <= end
    assert 0.2 < 1 - failed.mean() < 0.6

    cox = CoxHead(Baseline(name, torch.tensor(end[failed])), 2, 1, 1, **options)
    ages, weight = exposure_nodes(torch.tensor(entry), torch.tensor(end))
    signals = (torch.tensor(rate)[:, None] * ages.clamp_max(2))[:, None, :, None].expand(-1, 2, -1, -1)
    known = np.where((random.random(units) < labelled)[:, None], np.eye(2)[mode], 1)
    heads = Heads(cox)

    def exposure(index):
        design = cox.regressors(ages[index], torch.tensor(x)[index, None], signals[index])
        return Exposure(design, weight[index], torch.tensor(failed[index]).double(), torch.tensor(known[index]).log())

    with isolated(0):
        fleet = Fleet.from_frames(None, pd.DataFrame({"unit": range(units), "time": end, "failed": failed}))
        parts = torch.nn.ModuleDict({"heads": heads})
        fit_heads(parts, exposure, fleet, None, 0)
        draws = cox.draw(torch.randn(2000, 1, cox.origin.shape[1], dtype=torch.float64)).detach()
    return heads, draws


def assert_near(draws, truth, error):
    assert ((draws.mean(0) - torch.as_tensor(truth)).abs() < 3.3 * draws.std(0)).all()
    assert draws.std(0).max() < error


@pytest.mark.parametrize("name", BASELINES)
def test_coefficients_baseline_and_shares_are_recovered(name):
    heads, draws = fitted(name)
    of_age, gamma, beta = heads.cox.split(draws)
    assert_near(gamma[..., 0], GAMMA, 0.15)
    assert_near(beta[..., 0], BETA, 0.15)
    ages = np.array([0.7, 1.2])
    baseline = of_age @ heads.cox.baseline(torch.tensor(ages)).T - (draws * heads.cox.centre).sum(-1, keepdim=True)
    assert_near(baseline, BASELINES[name](ages), 0.4)
    assert heads.modes.shares[1].item() == pytest.approx(0.3, abs=0.05)


def test_unlabelled_units_are_summed_over_and_minibatches_are_scaled():
    heads, draws = fitted("exponential", units=2600, labelled=0.3)
    assert_near(heads.cox.split(draws)[1][..., 0], GAMMA, 0.08)
    assert heads.modes.shares[1].item() == pytest.approx(0.3, abs=0.04)


def test_the_papers_inference_has_point_effects_and_a_positive_slope():
    heads, draws = fitted("exponential", guide="mean_field", point=True)
    of_age, gamma, beta = heads.cox.split(draws)
    assert (of_age[..., 1] > 0).all()
    assert_near(of_age[..., 1], 1.5, 0.3)
    assert torch.corrcoef(of_age[:, 0].T)[0, 1].abs() < 0.1
    assert (gamma == gamma[0]).all()
    joint = torch.cat(heads.cox.split(fitted("exponential")[1])[1:], -1)
    assert ((torch.cat([gamma[0], beta[0]], -1) - joint.mean(0)).abs() < 0.5 * joint.std(0)).all()


def test_intervals_and_counts_give_lifelines_fit_and_its_errors():
    random = np.random.default_rng(1)
    x, count = random.normal(size=300), random.integers(1, 4, 300)
    life = random.weibull(2.5, 300) * np.exp(-0.3 * x)
    failed, sound = life < 1.5, np.minimum(np.floor(2 * life) / 2, 1.5)
    sound[:40] = np.where(failed, life, sound)[:40]
    end = np.where(failed & (np.arange(300) >= 40), sound + 0.5, sound)
    bounds = pd.DataFrame({"low": sound.clip(1e-9), "high": np.where(failed, end, np.inf), "x": x})
    peer = WeibullAFTFitter().fit_interval_censoring(
        bounds.loc[bounds.index.repeat(count)].reset_index(drop=True), "low", "high"
    )
    shape, effect = np.exp(peer.params_["rho_"].item()), peer.params_["lambda_", "x"]

    parts = Parts()
    parts.heads = Heads(cox := CoxHead(Baseline("weibull", torch.tensor(end[failed])), 1, 1, 0))
    fleet = Fleet.from_frames(None, pd.DataFrame({"unit": range(300), "time": end, "failed": failed, "x": x}))
    fleet = fleet.changed(last_good=sound, count=count)

    def exposure(index):
        ages, outcomes = parts.records(fleet.select(index))
        return Exposure(cox.regressors(ages, torch.tensor(x)[index, None]), evidence=0 * ages[:, :1], **outcomes)

    with isolated(0):
        fit_heads(parts, exposure, fleet, None, 0)
        draws = cox.draw(torch.randn(2000, 1, 3, dtype=torch.float64)).detach()[:, 0]
    for found in (cox.origin[0], draws.mean(0)):
        np.testing.assert_allclose(found[1:], [shape - 1, -shape * effect], atol=0.04)
    assert draws[:, 1].std() == pytest.approx(shape * peer.standard_errors_["rho_"].item(), rel=0.2)
