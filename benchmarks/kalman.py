"""The Kalman filter's speed beside statsmodels, on the four-state chiller model of equation 28."""

import time

import numpy as np
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel

from torchprog.statespace.kalman import StateSpace, log_likelihood

TRANSITION = np.eye(4) + np.eye(4, k=2)
VARIANCES = np.array([1e-2, 1e-2, 1e-4, 1e-4, 0.25])


def simulate(machines, steps):
    rng = np.random.default_rng(0)
    design = np.zeros((machines, steps, 1, 4))
    design[..., 0], design[..., 1] = 1, rng.normal(size=(machines, steps, 1))
    noise = rng.normal(size=(machines, steps, 5)) * np.sqrt(VARIANCES)
    states = (noise[..., :2] + noise[..., 2:4].cumsum(1)).cumsum(1)
    return design, (design[..., 0, :2] * states).sum(-1, keepdims=True) + noise[..., 4:]


def ours(design, y, variances):
    eye = torch.eye(4, dtype=torch.float64)
    moves = torch.tensor(TRANSITION)[None], variances[..., None, :4].diag_embed()
    return log_likelihood(StateSpace(0 * eye[0], eye, *moves, design, variances[..., None, 4:]), y)


class Peer(MLEModel):
    def __init__(self, design, y):
        super().__init__(y, k_states=4)
        self["design"], self["transition"], self["selection"] = np.moveaxis(design, 0, -1).copy(), TRANSITION, np.eye(4)
        self.update(VARIANCES)

    def update(self, params, **options):
        params = super().update(params, **options)
        self["state_cov"], self["obs_cov"] = np.diag(params[:4]), params[4:, None]
        self.ssm.initialize_known(np.zeros(4), TRANSITION @ TRANSITION.T + np.diag(params[:4]))


def best(function, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), np.asarray(result)


def compare(title, mine, peer):
    (fast, value), (slow, reference) = best(mine), best(peer)
    difference = np.abs(value / reference - 1).max()
    print(f"{title}: {fast:.3f} s, statsmodels {slow:.3f} s, ratio {slow / fast:.1f}, relative gap {difference:.0e}")


def main():
    design, y = simulate(1000, 365)
    peers = [Peer(*machine) for machine in zip(design, y, strict=True)]
    fleet = torch.tensor(design), torch.tensor(y), torch.tensor(VARIANCES).repeat(1000, 1)
    compare("Likelihood, 1,000 machines × 365 steps", lambda: ours(*fleet), lambda: [p.ssm.loglike() for p in peers])

    design, y = (x[0] for x in simulate(1, 100_000))
    peer, log = Peer(design, y), (torch.tensor(design), torch.tensor(y))

    def value_and_gradient():
        variances = torch.tensor(VARIANCES, requires_grad=True)
        value = ours(*log, variances)
        return [value.item(), *torch.autograd.grad(value, variances)[0]]

    compare(
        "Likelihood and gradient, 100,000 steps",
        value_and_gradient,
        lambda: [peer.loglike(VARIANCES), *peer.score(VARIANCES)],
    )


if __name__ == "__main__":
    main()
