import numpy as np
import pytest
import torch
from statsmodels.regression.mixed_linear_model import MixedLM

from torchprog.errors import OptionError
from torchprog.timeseries.formulas import evaluate
from torchprog.timeseries.mixed import fit_mixed_effects, gather


def test_the_fit_and_each_units_update_are_those_of_statsmodels():
    random = np.random.default_rng(0)
    owner, t = np.repeat(np.arange(30), 8), random.uniform(-1, 1, 240)
    design, b = np.stack([np.ones(240), t], 1), random.multivariate_normal([1, 2], [[1, 0.3], [0.3, 0.5]], 30)
    y = np.where(random.random(240) < 0.15, np.nan, (design * b[owner]).sum(1) + 0.3 * random.normal(size=240))
    seen = ~np.isnan(y)
    reference = MixedLM(y[seen], design[seen], owner[seen], design[seen]).fit(reml=False, gtol=1e-8)

    statistics = gather(torch.tensor(design)[:, None], torch.tensor(y)[:, None], torch.tensor(owner), 31)
    model = fit_mixed_effects(statistics)
    mean, root = model.posterior(statistics)
    np.testing.assert_allclose(model.mean[0], reference.fe_params, atol=1e-3)
    np.testing.assert_allclose(model.root[0] @ model.root[0].T, reference.cov_re, atol=1e-3)
    np.testing.assert_allclose(model.noise[0], reference.scale, rtol=1e-3)
    np.testing.assert_allclose(mean[3, 0], reference.fe_params + reference.random_effects[3], atol=1e-3)
    np.testing.assert_allclose(root[3, 0] @ root[3, 0].T, reference.random_effects_cov[3], atol=1e-4)
    np.testing.assert_allclose(mean[30], model.mean)


def test_formulas_are_arithmetic():
    t = torch.tensor([1.0, 2.0, 3.0])
    torch.testing.assert_close(evaluate(" -0.3 * t**0.6 * sin(t) + 1/t - 2", t), -0.3 * t**0.6 * t.sin() + 1 / t - 2)
    assert evaluate("1", t).tolist() == [1, 1, 1]


@pytest.mark.parametrize("formula", ["print(t)", "t.real", "x", "t^2", "", "'t'", "sin(t, t)", "(" * 500, 3, np.sin])
def test_anything_else_is_refused(formula):
    with pytest.raises(OptionError, match="Cannot read the formula"):
        evaluate(formula, torch.ones(1))


def test_a_shared_basis_of_complete_readings_gives_the_same_sums():
    features, values, owner = torch.randn(9, 1, 2), torch.randn(9, 3), torch.arange(9) % 2
    each = gather(features.expand(-1, 3, -1), values, owner, 2)
    torch.testing.assert_close(gather(features, values, owner, 2, complete=True), each)
