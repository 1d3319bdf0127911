import gpytorch
import pytest
import torch

from torchprog.gp.kernel import ConvolvedKernel

DOUBLE = {"dtype": torch.float64}


def kernel(inducing=None, batch_shape=()):
    result = ConvolvedKernel(3, 2, inducing, batch_shape=batch_shape).double()
    result.latent_lengthscale = torch.tensor([1.5, 0.6])
    result.width = torch.tensor([[0.2, 0.3], [0.5, 0.1], [0.9, 0.4]])
    result.initialize(weight=torch.tensor([[1.0, 0.5], [-0.7, 2.0], [1.3, 0.1]], **DOUBLE))
    return result


def points():
    return torch.tensor([[0.0, 0], [0.4, 1], [1.1, 2], [-0.8, 1], [2.0, 0]], **DOUBLE)


def test_the_closed_form_is_the_numerical_convolution():
    k, x = kernel(), points()
    r = torch.linspace(-9, 9, 1801, **DOUBLE)
    task, expected = x[:, 1].long(), 0
    for m in range(2):
        latent = torch.exp(-((r[:, None] - r) ** 2) / (2 * k.latent_lengthscale[0, m] ** 2))
        density = torch.distributions.Normal(x[:, :1], k.width[task, m, None]).log_prob(r).exp()
        smoothing = k.weight[task, m, None] * density * 0.01
        expected = expected + smoothing @ latent @ smoothing.T
    torch.testing.assert_close(k(x).to_dense(), expected, rtol=1e-8, atol=1e-10)


def test_dense_inducing_points_give_the_exact_kernel():
    grid, x = torch.linspace(-7, 7, 60, **DOUBLE), points()
    sparse = kernel([grid[::2], grid])
    torch.testing.assert_close(sparse(x).to_dense(), kernel()(x).to_dense(), rtol=0, atol=1e-6)
    torch.testing.assert_close(sparse(x, x[:2]).to_dense(), kernel()(x, x[:2]).to_dense(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("inducing", [None, [torch.linspace(-3, 3, 8, **DOUBLE)] * 2])
@pytest.mark.parametrize("batch_shape", [(), (2,)])
def test_all_tasks_at_each_time_are_the_indexed_tasks_interleaved(inducing, batch_shape):
    k, times = kernel(inducing, batch_shape), torch.tensor([0.0, 0.5, 2.0], **DOUBLE)
    dense = k(torch.cartesian_prod(times, torch.arange(3.0, **DOUBLE))).to_dense()
    assert dense.shape == (*batch_shape, 9, 9)
    torch.testing.assert_close(k(times[:, None]).to_dense(), dense)
    torch.testing.assert_close(k(times[:, None], diag=True), dense.diagonal(dim1=-2, dim2=-1))
    if inducing:
        root = torch.cat(k.features(times), -1).transpose(-3, -2).flatten(-3, -2)
        torch.testing.assert_close(root @ root.mT, dense)


@pytest.mark.parametrize("inducing", [None, [torch.linspace(-1, 7, 12)]])
def test_it_trains_and_predicts_inside_an_ordinary_multitask_model(inducing):
    class Model(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
            self.kernel = ConvolvedKernel(2, 1, inducing)

        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.kernel(x))

    def truth(x):
        return torch.stack([x.sin(), 2 * x.sin()], -1)

    x, new = torch.linspace(0, 6, 25, **DOUBLE), torch.tensor([1.1, 4.3], **DOUBLE)
    model = Model(x, truth(x)).double()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(50):
        optimiser.zero_grad()
        (-likelihood(model(x), truth(x))).backward()
        optimiser.step()
    torch.testing.assert_close(model.eval()(new).mean, truth(new), rtol=0, atol=0.1)
