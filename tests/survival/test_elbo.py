import pytest
import torch
from pyro.infer import Trace_ELBO

from torchprog.survival.baseline import Baseline
from torchprog.survival.elbo import PathwiseELBO
from torchprog.survival.hazard import exposure_nodes
from torchprog.survival.heads import CoxHead, Exposure, Heads
from torchprog.training.isolation import isolated


@pytest.mark.parametrize("options", [{}, {"guide": "mean_field", "point": True}])
def test_its_value_and_gradient_are_those_of_pyros_own(options):
    end = torch.linspace(0.5, 1.5, 6, dtype=torch.float64)
    heads = Heads(CoxHead(Baseline("exponential", end), 2, 1, 0, **options))
    ages, weight = exposure_nodes(0 * end, end)
    data = Exposure(heads.cox.regressors(ages, end[:, None].cos()), weight, 1.0 * (end < 1.2), end.new_zeros(6, 2))
    results = []
    for elbo in (PathwiseELBO(4), Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=0)):
        with isolated(0):
            loss = elbo.differentiable_loss(heads.model, heads.guide, data, 3.0)
        results.append([loss, *torch.autograd.grad(loss, list(heads.parameters()))])
    torch.testing.assert_close(*results)
