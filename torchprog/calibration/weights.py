"""The members' weights in each stage of life, which lean on a safe member as far as the gain over it may be chance."""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchprog.calibration.heldout import HeldOut

_RESAMPLES = 100
_FOLDS, _FOLD_RESAMPLES = 8, 12
_LEAST_WEIGHT = 0.04  # A smaller weight is noise, and not worth the member's time.
_FEW = 12  # The prior odds against a gain are even at so many failures, and fall with the square of their number.


def weigh(held: HeldOut, products: Tensor, nearness: Tensor, anchor: int | None, seed: int) -> tuple[Tensor, Tensor]:
    """Minimise the CRPS, which is a quadratic in the weights.

    Args:
        held: The predictions.
        products: Of the members' `errors`, shape (predictions, members, members).
        nearness: Each prediction's share in each stage, shape (predictions, stages).
        anchor: The member to lean on.
        seed: Of the resamples.

    Returns:
        The weights, shape (stages, members). And for each prediction those that were found without its unit, shape
        (predictions, members): without an anchor, or with one unit, they are simply its own.
    """
    # The best weights for one sample of units are far too sure of themselves. Their mean over resamples is shrunk
    # towards an even mixture just as far as the units leave the ranking in doubt (Breiman, 1996).
    counts = products.new_tensor(held.resamples(_RESAMPLES, seed))
    by_stage = torch.einsum("ps,pij->psij", nearness + 1e-6, products)
    weights = best_weights(torch.tensordot(counts, by_stage, 1)).mean(0)
    unseen = nearness @ weights
    if anchor is not None and products.shape[1] > 1:
        fold = torch.from_numpy(held.folds(_FOLDS)).to(counts.device)
        for k in fold.unique() if fold.any() else ():
            others = counts.roll(int(k) * _FOLD_RESAMPLES, 0)[:_FOLD_RESAMPLES] * (fold != k)
            unseen[fold == k] = nearness[fold == k] @ best_weights(torch.tensordot(others, by_stage, 1)).mean(0)
        scores = torch.einsum("pi,pij,pj->p", unseen, products, unseen), products[:, anchor, anchor]
        doubt = chance_of_no_gain(*held.gain(*(each.numpy(force=True) for each in scores)))
        safe = torch.eye(products.shape[1]).to(weights)[anchor]
        weights, unseen = weights.lerp(safe, doubt), unseen.lerp(safe, doubt)
    weights = weights * (weights >= _LEAST_WEIGHT) * (weights.amax(0) >= 2 * _LEAST_WEIGHT)
    return weights / weights.sum(1, keepdim=True), unseen


def chance_of_no_gain(gain: float, error: float, freedom: int) -> float:
    """The posterior probability that a measured gain is none, by the Bayes factor of Schwarz's criterion."""
    if not freedom or math.isnan(gain):
        return 1.0
    units, t = freedom + 1, max(gain, 0) / max(error, 1e-12)
    log_odds = units / 2 * math.log1p(t**2 / freedom) - math.log(units) / 2 + 2 * math.log(units / _FEW)
    return float(np.exp(-np.logaddexp(0, log_odds)))


def best_weights(gram: Tensor) -> Tensor:
    """Minimise wᵀGw over the simplex exactly, by trying each set of members. Shape (..., members)."""
    members = gram.shape[-1]
    sets = gram.new_tensor(list(product((0, 1), repeat=members))[1:])
    gram = (gram / gram.diagonal(0, -2, -1).mean(-1)[..., None, None].clamp_min(1e-300))[..., None, :, :]
    system = gram * sets[:, :, None] * sets[:, None] + torch.diag_embed(1 - sets + 1e-9)
    weights = torch.linalg.solve(system, sets[..., None].expand(*system.shape[:-1], 1))[..., 0]
    # At the optimum of a set, the loss is one over the sum of these.
    total = weights.sum(-1) * (weights >= 0).all(-1)
    best = weights.take_along_dim(total.argmax(-1)[..., None, None], -2)[..., 0, :]
    return best / best.sum(-1, keepdim=True)
