"""The kernel of a convolved multi-output Gaussian process (Álvarez and Lawrence, 2008)."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator, LowRankRootLinearOperator, MatmulLinearOperator
from torch import Tensor, nn

_JITTER = 1e-8
_SELECT = "Select the column of times, and perhaps that of tasks, with active_dims."


class ConvolvedKernel(Kernel):
    """Tasks that each smooth and scale the same latent processes.

    Task i is f_i = Σ_m η_im (G_ξim * u_m), where G_ξ is a normal density of width ξ, and u_m is a process with an RBF
    kernel of length scale λ_m. With s² = λ² + ξ_i² + ξ_j², each latent process adds

        cov(f_i(t), f_j(t')) = η_i η_j λ / s · exp(-(t - t')² / 2s²).

    An input of shape (..., points, 1) holds times, and gives every task at each of them, interleaved as by GPyTorch's
    `MultitaskKernel`. An input of shape (..., points, 2) holds a time and a task's index, for tasks with times of
    their own. `active_dims` selects those one or two columns from a wider input.

    Args:
        num_tasks: The number of outputs.
        num_latents: The number of latent processes.
        inducing_points: For each latent process, the times at which it is represented. The kernel is then the
            low-rank K_fu K_uu⁻¹ K_uf. Without them it is exact.
        lengthscale_constraint: On λ. Below the spacing of the inducing points, they no longer represent the process.
        batch_shape: Of independent kernels.

    Attributes:
        weight: η, shape (..., tasks, latents).
    """

    inducing_points: Tensor

    def __init__(
        self,
        num_tasks: int,
        num_latents: int = 1,
        inducing_points: Sequence[Tensor] | None = None,
        lengthscale_constraint: Interval | None = None,
        batch_shape: Sequence[int] = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(batch_shape=torch.Size(batch_shape), **kwargs)
        if inducing_points is not None and len(inducing_points) != num_latents:
            raise ValueError(
                f"Expected inducing points for {num_latents} latent processes, not {len(inducing_points)}."
            )
        self.num_tasks = num_tasks
        self.sizes = [len(points) for points in inducing_points or ()]
        like = torch.zeros(0) if inducing_points is None else torch.cat(list(inducing_points))
        self.register_buffer("inducing_points", like.expand(*batch_shape, -1).clone())
        self.weight = nn.Parameter(like.new_ones(*batch_shape, num_tasks, num_latents))
        self.raw_width = nn.Parameter(like.new_zeros(*batch_shape, num_tasks, num_latents))
        self.raw_latent_lengthscale = nn.Parameter(like.new_zeros(*batch_shape, 1, num_latents))
        self.register_constraint("raw_width", Positive(torch.exp, torch.log))
        self.register_constraint("raw_latent_lengthscale", lengthscale_constraint or Positive(torch.exp, torch.log))

    @property
    def width(self) -> Tensor:
        """ξ, shape (..., tasks, latents)."""
        return self.raw_width_constraint.transform(self.raw_width)

    @width.setter
    def width(self, value: Tensor) -> None:
        self._assign("raw_width", value)

    @property
    def latent_lengthscale(self) -> Tensor:
        """λ, shape (..., 1, latents)."""
        return self.raw_latent_lengthscale_constraint.transform(self.raw_latent_lengthscale)

    @latent_lengthscale.setter
    def latent_lengthscale(self, value: Tensor) -> None:
        self._assign("raw_latent_lengthscale", value)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        # A sum or product of kernels asks before the active columns have been selected.
        columns = x1.shape[-1] if self.active_dims is None else len(self.active_dims)
        return self.num_tasks if columns == 1 else 1

    def __getitem__(self, index: Any) -> Kernel:
        return self._rebatched(lambda kernel: Kernel.__getitem__(kernel, index))

    def expand_batch(self, *sizes: Any) -> Kernel:
        return self._rebatched(lambda kernel: Kernel.expand_batch(kernel, *sizes))

    def _rebatched(self, change: Callable[[Kernel], Kernel]) -> Kernel:
        """GPyTorch takes every buffer to have the batch's axes, which `active_dims` has not."""
        if self.active_dims is None:
            return change(self)
        bare = copy.deepcopy(self)
        bare.active_dims = None
        changed = change(bare)
        changed.active_dims = self.active_dims
        return changed

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        left, right = self._points(x1), self._points(x2)
        if self.sizes:
            root = torch.cat(self._features(*left), -1)
            if x1 is x2 or torch.equal(x1, x2):
                return root.square().sum(-1) if diag else LowRankRootLinearOperator(root)
            other = torch.cat(self._features(*right), -1)
            return (root * other).sum(-1) if diag else MatmulLinearOperator(root, other.mT)
        lengthscale = self.latent_lengthscale
        if not diag:
            left, right = [part.unsqueeze(-2) for part in left], [part.unsqueeze(-3) for part in right]
            lengthscale = lengthscale.unsqueeze(-2)
        (t1, weight1, width1), (t2, weight2, width2) = left, right
        return (weight1 * weight2 * _smoothed_rbf(t1 - t2, lengthscale, width1**2 + width2**2)).sum(-1)

    def features(self, times: Tensor) -> list[Tensor]:
        """K_fu K_uu^(-1/2) for every task at `times`: the low-rank kernel is the sum of their outer products.

        Returns:
            For each latent process, shape (..., tasks, times, inducing points).
        """
        return self._features(times[:, None], self.weight.unsqueeze(-2), self.width.unsqueeze(-2), task_axis=True)

    def _features(self, times: Tensor, weight: Tensor, width: Tensor, *, task_axis: bool = False) -> list[Tensor]:
        blocks = []
        for m, points in enumerate(self.inducing_points.unsqueeze(-2).split(self.sizes, -1)):
            lengthscale = self.latent_lengthscale[..., m, None]
            identity = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
            jitter = max(_JITTER, 100 * torch.finfo(points.dtype).eps)
            root = torch.linalg.cholesky_ex(_smoothed_rbf(points.mT - points, lengthscale, 0) + jitter * identity).L
            whitening = torch.linalg.solve_triangular(root, identity, upper=False).mT
            if task_axis:
                points, lengthscale, whitening = (
                    points.unsqueeze(-3),
                    lengthscale.unsqueeze(-3),
                    whitening.unsqueeze(-3),
                )
            cross = _smoothed_rbf(times - points, lengthscale, width[..., m, None] ** 2, weight[..., m, None])
            blocks.append(cross @ whitening)
        return blocks

    def _points(self, x: Tensor) -> Sequence[Tensor]:
        """Each point's time (..., points, 1), and its task's weights and widths (..., points, latents)."""
        if x.shape[-1] == 1:
            times = x.repeat_interleave(self.num_tasks, -2)
            tasks = torch.arange(self.num_tasks, device=x.device).repeat(x.shape[-2])[:, None]
        elif x.shape[-1] == 2:
            times, tasks = x[..., :1], x[..., 1:].long()
            if ((tasks != x[..., 1:]) | (tasks < 0) | (tasks >= self.num_tasks)).any():
                raise ValueError(
                    f"An input's second column is a task's index, from 0 to {self.num_tasks - 1}. {_SELECT}"
                )
        else:
            raise ValueError(f"An input is a time, or a time and a task, not {x.shape[-1]} numbers. {_SELECT}")
        batch = torch.broadcast_shapes(tasks.shape[:-2], self.weight.shape[:-2])
        index = tasks.expand(*batch, -1, self.weight.shape[-1])
        return times, *(part.expand(*batch, -1, -1).gather(-2, index) for part in (self.weight, self.width))

    def _assign(self, name: str, value: Tensor) -> None:
        raw = getattr(self, name)
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device).expand_as(raw)
        self.initialize(**{name: self.constraint_for_parameter_name(name).inverse_transform(value)})


def _smoothed_rbf(lag: Tensor, lengthscale: Tensor, smoothing: Tensor | float, weight: Tensor | float = 1) -> Tensor:
    spread = lengthscale**2 + smoothing
    # The floor keeps far pairs from underflowing to denormal numbers, which slow a CPU's matrix products many times.
    return (lag.square() * (-0.5 / spread)).clamp_min(-60).exp() * (weight * lengthscale / spread.sqrt())
