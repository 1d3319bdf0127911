"""The filter, the smoother and the sampler, against a dense Gaussian, statsmodels and exact arithmetic."""

import mpmath
import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel

from torchprog.statespace.extended import extended_filter
from torchprog.statespace.kalman import StateSpace, kalman_filter, log_likelihood
from torchprog.statespace.smoother import backward_chain, running_total, sample_paths, smooth, smoothed_total

close = torch.testing.assert_close


def random_model(steps=13, states=3, outputs=2, batch=(), seed=0):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*batch, *shape, generator=generator, dtype=torch.float64)

    def covariance(*shape):
        root = normal(*shape, states, states + 1)
        return root @ root.mT / states

    moves = 0.5 * normal(steps, states, states), covariance(steps)
    readings = normal(steps, outputs, states), 0.1 + normal(steps, outputs).square()
    model = StateSpace(normal(states), covariance(), *moves, *readings, normal(steps, states))
    y = normal(steps, outputs)
    y[normal(steps, outputs) > 0.8] = torch.nan
    y[..., steps // 2, :] = torch.nan
    return model, y


def dense(model, y):
    """The likelihood, and the mean and covariance of all states at once."""
    steps, states = model.shift.shape
    mean, loading, means, loadings = model.initial_mean, torch.eye(states, states * (steps + 1)).double(), [], []
    for t in range(steps):
        mean, loading = model.transition[t] @ mean + model.shift[t], model.transition[t] @ loading
        loading[:, states * (t + 1) : states * (t + 2)] += torch.eye(states)
        means.append(mean)
        loadings.append(loading)
    mean, loading = torch.cat(means), torch.cat(loadings)
    cov = loading @ torch.block_diag(model.initial_cov, *model.state_noise) @ loading.T
    seen = ~y.flatten().isnan()
    design, y = torch.block_diag(*model.design)[seen], y.flatten()[seen]
    total = design @ cov @ design.T + model.noise.flatten()[seen].diag()
    gain = torch.linalg.solve(total, design @ cov).T
    likelihood = torch.distributions.MultivariateNormal(design @ mean, total).log_prob(y)
    return likelihood, mean + gain @ (y - design @ mean), cov - gain @ design @ cov


def until(y, step):
    y = y.clone()
    y[step + 1 :] = torch.nan
    return y


def as_statsmodels(model, y):
    peer = MLEModel(y.numpy(), k_states=model.initial_mean.shape[0])
    moves = {"transition": model.transition, "state_cov": model.state_noise, "state_intercept": model.shift}
    for name, values in moves.items():
        peer[name] = values.roll(-1, 0).movedim(0, -1).numpy().copy()
    peer["design"] = model.design.movedim(0, -1).numpy().copy()
    peer["obs_cov"] = model.noise.diag_embed().movedim(0, -1).numpy().copy()
    peer["selection"] = np.eye(peer.k_states)
    first = model.transition[0]
    start = first @ model.initial_mean + model.shift[0], first @ model.initial_cov @ first.T + model.state_noise[0]
    peer.ssm.initialize_known(*(x.numpy() for x in start))
    return peer


@pytest.mark.parametrize("chunk", [None, 1, 2, 5, 13, 50])
def test_filter_and_smoother_match_a_dense_gaussian(chunk):
    model, y = random_model()
    likelihood, mean, cov = dense(model, y)
    filtered = kalman_filter(model, y, chunk)
    smoothed = smooth(backward_chain(model, filtered))
    close(log_likelihood(model, y, chunk), likelihood)
    close(smoothed.mean.flatten(), mean)
    close(smoothed.cov, cov.view(13, 3, 13, 3).diagonal(dim1=0, dim2=2).movedim(-1, 0))
    _, mean, cov = dense(model, until(y, 7))
    close(filtered.mean[7], mean[21:24])
    close(filtered.cov[7], cov[21:24, 21:24])


def test_filter_smoother_and_sampler_match_statsmodels():
    model, y = random_model(steps=200)
    peer = as_statsmodels(model, y).ssm.smooth()
    filtered = kalman_filter(model, y)
    chain = backward_chain(model, filtered)
    smoothed = smooth(chain)
    assert float(filtered.innovations.log_likelihood) == pytest.approx(peer.llf, rel=1e-10)
    np.testing.assert_allclose(filtered.mean, peer.filtered_state.T, atol=1e-8)
    np.testing.assert_allclose(smoothed.mean, peer.smoothed_state.T, atol=1e-8)
    np.testing.assert_allclose(smoothed.cov.movedim(0, -1), peer.smoothed_state_cov, atol=1e-8)
    paths = sample_paths(chain, 4000, torch.Generator().manual_seed(0)) - torch.tensor(peer.smoothed_state.T)
    scale = smoothed.cov.diagonal(dim1=1, dim2=2).sqrt()
    lagged = torch.einsum("nti,ntj->tij", paths[:, 1:], paths[:, :-1]) / 4000
    error = lagged - torch.tensor(peer.smoothed_state_autocov).movedim(-1, 0)[:-1]
    assert (paths.mean(0) / scale).abs().max() < 0.08
    assert (error / scale[1:, :, None] / scale[:-1, None]).abs().max() < 0.1


def test_sampled_paths_have_the_dense_joint_distribution():
    model, y = random_model(steps=6)
    _, mean, cov = dense(model, y)
    paths = sample_paths(backward_chain(model, kalman_filter(model, y)), 40_000, torch.Generator().manual_seed(0))
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(cov), (paths.flatten(1) - mean).T, upper=False)
    close(white @ white.T / 40_000, torch.eye(18).double(), atol=0.03, rtol=0)


def test_weighted_sums_match_a_dense_gaussian():
    model, y = random_model()
    weights = random_model(seed=1)[0].shift
    filtered = kalman_filter(model, y)
    chain = backward_chain(model, filtered)
    _, mean, cov = dense(model, y)
    whole, w = smoothed_total(chain, smooth(chain), weights), weights.flatten()
    close((whole.mean[4], whole.variance[4], whole.cross.flatten()), (w @ mean, w @ cov @ w, cov @ w))
    running = running_total(chain, filtered, weights)
    for t in (0, 5, 12):
        _, mean, cov = dense(model, until(y, t))
        w = until(weights, t).nan_to_num().flatten()
        close(tuple(x[t] for x in running), (w @ mean, w @ cov @ w, (cov @ w).view(13, 3)[t]))


@pytest.mark.parametrize("chunk", [3, 13])
def test_a_batch_equals_its_members_and_shared_parts_broadcast(chunk):
    model, y = random_model(batch=(2, 3))
    shared = model._replace(transition=model.transition[0, 0, :1], state_noise=model.state_noise[0, :, :1])
    moves = {name: getattr(shared, name).expand(2, 3, 13, 3, 3) for name in ("transition", "state_noise")}
    likelihood, mean, _ = dense(StateSpace._make(x[1, 2] for x in shared._replace(**moves)), y[1, 2])
    filtered = kalman_filter(shared, y, chunk)
    close(filtered.innovations.log_likelihood[1, 2], likelihood)
    close(smooth(backward_chain(shared, filtered)).mean[1, 2].flatten(), mean)


@pytest.mark.parametrize("chunk", [2, 5])
def test_gradients_match_finite_differences(chunk):
    model, y = random_model(steps=5, states=2)

    def outputs(mean, root, transition, noise_root, *rest):
        model = StateSpace(mean, root @ root.mT, transition, noise_root @ noise_root.mT, *rest)
        filtered = kalman_filter(model, y, chunk)
        chain = backward_chain(model, filtered)
        paths = sample_paths(chain, 1, torch.Generator().manual_seed(0))
        return filtered.innovations.log_likelihood, *smooth(chain), paths

    assert torch.autograd.gradcheck(outputs, [x.requires_grad_() for x in model], fast_mode=True)


@pytest.mark.parametrize("chunk", [None, 120])
def test_collinear_regressors_under_a_vague_prior_match_exact_arithmetic(chunk):
    rng = np.random.default_rng(0)
    t_cond, t_evap = 299 + rng.normal(size=120), 279 + 0.1 * rng.normal(size=120)
    design = torch.tensor(np.c_[np.ones(120), t_cond, t_cond / t_evap])
    y = design @ design.new_tensor([-800, 24, -5900]) + torch.tensor(rng.normal(size=120))
    assert torch.linalg.cond(design) > 5e5
    eye = torch.eye(3).double()
    model = StateSpace(0 * eye[0], 1e8 * eye, eye[None], 0 * eye[None], design[:, None], eye[:1, :1])
    with mpmath.workdps(50):
        X, b = mpmath.matrix(design.tolist()), mpmath.matrix(y.tolist())
        precision = X.T * X + mpmath.eye(3) / 10**8
        mean = mpmath.lu_solve(precision, X.T * b)
        misfit = (b.T * b - b.T * X * mean)[0]
        exact = -(misfit + mpmath.log(mpmath.det(precision) * 10**24) + 120 * mpmath.log(2 * mpmath.pi)) / 2
    filtered = kalman_filter(model, y[:, None], chunk)
    chain = backward_chain(model, filtered)
    fitted = design @ design.new_tensor([float(x) for x in mean])
    assert float(filtered.innovations.log_likelihood) == pytest.approx(float(exact), rel=1e-4)
    assert (torch.linalg.eigvalsh(filtered.cov) > 0).all()
    close(design @ filtered.mean[-1], fitted, atol=0.01, rtol=0)
    close((design * smooth(chain).mean).sum(-1), fitted, atol=0.02, rtol=0)
    assert ((design * sample_paths(chain, 20, torch.Generator().manual_seed(0))).sum(-1) - fitted).abs().max() < 2


def test_a_state_that_is_known_exactly_stays_so():
    eye = torch.eye(2).double()
    spread = eye * eye[0]
    model = StateSpace(eye[1], spread, eye[None], spread[None], torch.ones(1, 1, 2).double(), eye[:1, :1])
    paths = sample_paths(backward_chain(model, kalman_filter(model, torch.ones(30, 1).double())), 5)
    assert paths.isfinite().all()
    close(paths[..., 1], torch.ones(5, 30).double())


def curved(state, inputs):
    return torch.stack([(0.2 * state[..., 0]).exp() * inputs[..., 0], state[..., 1] + 0.1 * state[..., 2] ** 2], -1)


@pytest.mark.parametrize("passes", [None, 13])
def test_extended_filter_matches_the_textbook_recursion(passes):
    model, y = random_model()
    inputs = torch.linspace(1, 2, 13).double()[:, None]
    mean, cov = model.initial_mean, model.initial_cov
    for t, seen in enumerate(~y.isnan()):
        A = model.transition[t]
        mean, cov = A @ mean + model.shift[t], A @ cov @ A.T + model.state_noise[t]
        H = mean.new_tensor([[0.2 * (0.2 * mean[0]).exp() * inputs[t, 0], 0, 0], [0, 1, 0.2 * mean[2]]])[seen]
        gain = cov @ H.T @ torch.linalg.inv(H @ cov @ H.T + model.noise[t, seen].diag())
        mean, cov = mean + gain @ (y[t] - curved(mean, inputs[t]))[seen], cov - gain @ H @ cov
    filtered = extended_filter(model, curved, inputs, y, passes).filtered
    close((filtered.mean[-1], filtered.cov[-1]), (mean, cov))


def test_extended_filter_is_differentiable():
    model, y = random_model(steps=4)

    def likelihood(mean, noise):
        changed = model._replace(initial_mean=mean, noise=noise)
        return extended_filter(changed, curved, torch.ones(4, 1).double(), y).filtered.innovations.log_likelihood

    arguments = model.initial_mean.requires_grad_(), model.noise.requires_grad_()
    assert torch.autograd.gradcheck(likelihood, arguments, fast_mode=True)


def everything(model, y):
    filtered = kalman_filter(model, y, 4)
    chain = backward_chain(model, filtered)
    smoothed = smooth(chain)
    totals = *running_total(chain, filtered, model.shift), *smoothed_total(chain, smoothed, model.shift)
    extended = extended_filter(model, curved, model.noise, y, 2).filtered.mean
    return log_likelihood(model, y), *smoothed, *totals, extended, sample_paths(chain, 2)


def test_no_tensor_is_made_on_the_default_device():
    model, y = random_model(batch=(2,))
    model.noise.requires_grad_()
    expected = everything(model, y)
    with torch.device("meta"):
        results = everything(model, y)
        results[0].sum().backward()
    close(results[:-1], expected[:-1])
    assert results[-1].device.type == model.noise.grad.device.type == "cpu"


def test_no_value_is_read_back_from_the_device():
    """A meta tensor has no values, so any `item` or branch on one would raise."""
    model, y = random_model(batch=(2,))
    assert all(x.is_meta for x in everything(StateSpace._make(x.to("meta") for x in model), y.to("meta")))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_the_cpu_answer():
    model, y = random_model(batch=(2,))
    results = everything(StateSpace._make(x.cuda() for x in model), y.cuda())
    close(results[:-1], everything(model, y)[:-1], check_device=False)
