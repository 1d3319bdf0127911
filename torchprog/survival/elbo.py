"""Pyro's evidence lower bound, without its waits for the device."""

from collections.abc import Callable
from typing import Any

from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.poutine import Trace
from torch import Tensor


class PathwiseELBO(Trace_ELBO):
    """`Trace_ELBO` for a model without plates whose guide is wholly reparametrised.

    Its value is then its own surrogate, so no term need be read back as a number, as `Trace_ELBO` does for each.
    """

    def __init__(self, particles: int) -> None:
        super().__init__(num_particles=particles, vectorize_particles=True, max_plate_nesting=0)

    def differentiable_loss(self, model: Callable[..., Any], guide: Callable[..., Any], *data: Any) -> Tensor:
        drawn = poutine.trace(self._vectorized_num_particles(guide)).get_trace(*data)
        replayed = poutine.trace(poutine.replay(self._vectorized_num_particles(model), drawn)).get_trace(*data)
        return (_log_density(drawn) - _log_density(replayed)) / self.num_particles


def _log_density(trace: Trace) -> Any:
    sites: Any = poutine.util.prune_subsample_sites(trace).nodes.values()
    return sum(site["fn"].log_prob(site["value"]).sum() for site in sites if site["type"] == "sample")
