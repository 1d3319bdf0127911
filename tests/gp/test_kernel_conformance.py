"""GPyTorch's own tests of a kernel, on inputs that hold times and tasks."""

import unittest

import gpytorch
import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from torchprog.gp.kernel import ConvolvedKernel

pytestmark = pytest.mark.filterwarnings("ignore:A not p.d.")  # A product of low-rank kernels is singular.


def varied(kernel):
    """Tasks and batches that differ, and are the same for every kernel of that shape."""
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.arange(parameter.numel()).sin().view_as(parameter)
    return kernel


class Conformance(BaseKernelTestCase):
    __test__ = False
    seed, inducing, indexed = 0, None, True

    def create_kernel_no_ard(self, **kwargs):
        return varied(ConvolvedKernel(3, 2, self.inducing, **kwargs))

    def data(self, *shape):
        times = torch.randn(*shape, 1)
        return torch.cat([times, torch.randint(3, times.shape)], -1) if self.indexed else times

    def create_data_no_batch(self):
        return self.data(20)

    def create_data_single_batch(self):
        return self.data(2, 3)

    def create_data_double_batch(self):
        return self.data(3, 2, 10)

    # GPyTorch's two tests of active_dims select four and six columns, and this kernel takes one or two.
    def selected(self, columns, **kwargs):
        x = self.create_data_no_batch()
        columns, wide = columns[: x.shape[1]], torch.randn(len(x), 6)
        wide[:, columns] = x
        return self.create_kernel_no_ard(active_dims=columns, **kwargs), wide, self.create_kernel_no_ard(**kwargs), x

    def test_active_dims_list(self):
        kernel, wide, plain, x = self.selected([4, 1])
        self.assertAllClose(kernel(wide).to_dense(), plain(x).to_dense())
        self.assertAllClose(kernel(wide, wide[:3]).to_dense(), plain(x, x[:3]).to_dense())
        self.assertAllClose(kernel(wide, diag=True), plain(x, diag=True))
        self.assertAllClose(kernel(wide).diagonal(), plain(x, diag=True))

    def test_active_dims_range(self):
        kernel, wide, plain, x = self.selected(list(range(2, 4)))
        with gpytorch.settings.lazily_evaluate_kernels(False):
            self.assertAllClose(kernel(wide).to_dense(), plain(x).to_dense())

    def test_active_dims_within_other_kernels(self):
        kernel, wide, plain, x = self.selected([4, 1])
        dense, scaled = plain(x).to_dense(), gpytorch.kernels.ScaleKernel(kernel)
        self.assertAllClose((kernel + kernel)(wide).to_dense(), 2 * dense, atol=1e-5)
        self.assertAllClose((kernel * kernel)(wide).to_dense(), dense**2, atol=1e-4)
        self.assertAllClose(scaled(wide).to_dense(), scaled.outputscale * dense, atol=1e-5)

    def test_active_dims_of_a_batch(self):
        kernel, wide, plain, x = self.selected([4, 1], batch_shape=torch.Size([2]))
        self.assertAllClose(kernel[1](wide).to_dense(), plain(x).to_dense()[1], atol=1e-5)
        self.assertAllClose(kernel.expand_batch(3, 2)(wide).to_dense()[2], plain(x).to_dense(), atol=1e-5)


class TestIndexedTasks(Conformance, unittest.TestCase):
    __test__ = True


class TestAllTasks(TestIndexedTasks):
    indexed = False


class TestIndexedTasksOnInducingPoints(TestIndexedTasks):
    inducing = (torch.linspace(-3, 3, 5),) * 2


class TestAllTasksOnInducingPoints(TestIndexedTasksOnInducingPoints):
    indexed = False


@pytest.mark.parametrize("task", [0.5, -1.0, 3.0])
def test_a_second_column_that_is_no_tasks_index_is_refused(task):
    with pytest.raises(ValueError, match="active_dims"):
        ConvolvedKernel(3)(torch.tensor([[0.0, task]])).to_dense()
