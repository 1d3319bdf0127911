"""Newton's method for the heads, which gives SVI its starting point and its coordinates."""

import torch
from torch import Tensor

from torchprog.survival.heads import MAX_LOG_HAZARD, Exposure, Heads
from torchprog.survival.intervals import failing_slopes, positive_part
from torchprog.survival.linear import solve

_MAX_STEPS = 100
_WIDEST = 30.0


@torch.no_grad()
def start_heads(heads: Heads, data: Exposure, growth: float = 1) -> None:
    """Find the signals' drift, centre the regressors, scale the priors by the evidence, and start the guides.

    Args:
        heads: To start.
        data: A sample of units, whose design is not centred.
        growth: How many times larger the fleet is than the sample.
    """
    cox = heads.cox
    share = data.counted(data.evidence.softmax(-1))
    signals = slice(len(cox.prior_scale) - cox.signals, None)
    if cox.signals:
        change = (share[..., None] * (data.design[:, :, -1] - data.design[:, :, 0])[..., signals]).sum(0)
        cox.drift = torch.nn.functional.normalize(change, dim=-1)
        data.design[..., signals.start - 1] = (data.design[..., signals] @ cox.drift[..., None])[..., 0]
    # At the typical failure, the level is nearly uncorrelated with the other coefficients.
    failures = (share + 1e-6) * (data.failed[:, None] + 1e-6)
    cox.centre = (failures[..., None] * data.design[:, :, -1]).sum(0) / failures.sum(0)[:, None]
    cox.centre[:, 0] = 0
    data = data._replace(design=data.design - cox.centre[:, None])

    mode, scale = torch.zeros_like(cox.origin), cox.prior_scale.clone()
    # Beside signals that grow with age, age itself may or may not matter, so its scale is learned too.
    learned = [signals] if cox.signals else []
    learned += [slice(1, 2)] if learned and cox.baseline.name in ("exponential", "weibull") else []
    lengths = 0.5 ** torch.arange(0, 12, 1.5, dtype=mode.dtype, device=mode.device)[:, None, None]
    for _ in range(_MAX_STEPS):
        gradient, precision = _derivatives(data, share, mode, scale)
        covariance = solve(precision, torch.ones_like(gradient).diag_embed())
        step = (covariance @ gradient[..., None])[..., 0]
        trials = mode + lengths * step
        likelihood = data._replace(evidence=torch.zeros_like(share)).log_likelihood(trials)
        best = ((share * likelihood).sum(1) - (trials / scale).square().sum(-1) / 2).argmax(0)
        mode = mode + lengths[best, 0] * step
        share = data.counted((data.log_likelihood(mode) + (share.sum(0) + 1).log()).softmax(-1))

        # MacKay's update, with one imagined coefficient of size one, so that the scale stays finite and positive.
        determined, earlier = 1 - covariance.diagonal(dim1=-2, dim2=-1) / scale**2, scale.clone()
        for group in learned:
            scale[group] = ((mode[:, group].square().sum() + 1) / (determined[:, group].sum() + 1)).sqrt()
        scale.clamp_(max=_WIDEST)
        if (gradient * step).sum() < 1e-6 and (scale / earlier - 1).abs().max() < 1e-3:
            break
    cox.prior_scale = scale
    cox.start(mode, _derivatives(data, share, mode, scale)[1], growth)
    heads.modes.log_concentration.copy_((1 + growth * share.sum(0)).log())


def _derivatives(data: Exposure, share: Tensor, coefficients: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of the expected log posterior, and minus its Hessian."""
    hazard = torch.einsum("ukqc,kc->ukq", data.design, coefficients).clamp(-100, MAX_LOG_HAZARD).exp()
    weight, exact, bend = data.weight[:, None], share * data.failed[:, None], None
    if data.window is not None:
        late, within = exact * (data.window[:, -1:] > 0), hazard * data.window[:, None]
        first, second = failing_slopes(within.sum(-1))
        weight, exact = weight - (data.failed[:, None] * first)[..., None] * data.window[:, None], exact - late
        moved = torch.einsum("ukq,ukqc->ukc", within, data.design)
        bend = torch.einsum("ukc,ukd->kcd", (late * second)[..., None] * moved, moved)
    expected = data.design * (share[..., None] * weight * hazard)[..., None]
    observed = torch.einsum("uk,ukc->kc", exact, data.design[:, :, -1])
    gradient = observed - expected.sum((0, 2)) - coefficients / scale**2
    information = torch.einsum("ukqc,ukqd->kcd", expected, data.design)
    return gradient, (information if bend is None else positive_part(information + bend)) + scale.pow(-2).diag()
