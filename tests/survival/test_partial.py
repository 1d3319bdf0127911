import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchprog.errors import DataError, OptionError
from torchprog.survival.partial import RiskSets, baseline_hazard, linear_derivatives, log_partial_likelihood

TIES = st.sampled_from(["efron", "breslow"])


def random_rows(seed, rows=60, span=25):
    generator = torch.Generator().manual_seed(seed)
    start = torch.randint(span, (rows,), generator=generator).double()
    stop = start + 1 + torch.randint(span, (rows,), generator=generator)
    failed = torch.rand(rows, generator=generator) < 0.6
    failed[0] = True
    return start, stop, failed, torch.randn(rows, 3, generator=generator, dtype=torch.float64)


def by_definition(log_risk, start, stop, failed, ties):
    total = 0
    for time in stop[failed].unique():
        at_risk, tied = (start < time) & (time <= stop), failed & (stop == time)
        for rank in range(tied.sum()):
            weight = 1 - tied.double() * rank / tied.sum() * (ties == "efron")
            total = total - (log_risk + weight.log())[at_risk].logsumexp(0)
        total = total + log_risk[tied].sum()
    return total


@given(st.integers(0, 999), st.integers(1, 80), st.integers(1, 70), TIES, st.sampled_from([1.0, 60.0]))
def test_likelihood_equals_its_definition_however_wide_the_risks(seed, rows, span, ties, spread):
    *intervals, x = random_rows(seed, rows, span)
    expected = torch.stack([by_definition(column, *intervals, ties) for column in spread * x.T])
    assert_close(log_partial_likelihood(spread * x + 5000, RiskSets(*intervals, ties)), expected)


@given(st.integers(0, 999), TIES)
def test_linear_derivatives_equal_autograd(seed, ties):
    *intervals, x = random_rows(seed)
    sets, w = RiskSets(*intervals, ties), x[0]

    def likelihood(w):
        return log_partial_likelihood(x @ w, sets)

    value, gradient, hessian = linear_derivatives(x, w, sets)
    assert_close(value, likelihood(w))
    assert_close(gradient, torch.autograd.functional.jacobian(likelihood, w))
    assert_close(hessian, torch.autograd.functional.hessian(likelihood, w))


@pytest.mark.parametrize("rows", [0, 4])
def test_a_batch_without_failures_has_zero_loss_and_gradient(rows):
    log_risk = torch.ones(rows, requires_grad=True)
    sets = RiskSets(torch.zeros(rows), torch.ones(rows), torch.zeros(rows))
    value = log_partial_likelihood(log_risk, sets)
    value.backward()
    assert value == 0
    assert_close(log_risk.grad, torch.zeros(rows))
    assert baseline_hazard(log_risk, sets).cumulative(torch.tensor([9.0])) == 0


@pytest.mark.parametrize(("ties", "second"), [("breslow", 2 / 3), ("efron", 1 / 3 + 1 / 2)])
def test_baseline_counts_a_unit_only_after_its_entry(ties, second):
    start, stop = torch.tensor([0.0, 0, 2, 3]), torch.tensor([2.0, 5, 5, 7])
    baseline = baseline_hazard(torch.full((4,), 2.0).log(), RiskSets(start, stop, torch.tensor([1, 1, 1, 0]), ties))
    expected = torch.tensor([0, 1 / 2, 1 / 2 + second, 1 / 2 + second]).double() / 2
    assert_close(baseline.cumulative(torch.tensor([1.0, 2, 5, 99]).double()), expected)


@pytest.mark.parametrize(
    ("stop", "failed", "cause"),
    [(1.0, 1, "zero length"), (0.5, 1, "stops before"), (torch.nan, 1, "empty"), (2.0, 2, "0 or 1")],
)
def test_a_bad_row_is_named(stop, failed, cause):
    with pytest.raises(DataError, match=f"Row 1 .*{cause}"):
        RiskSets(torch.tensor([0.0, 1.0]), torch.tensor([1.0, stop]), torch.tensor([0, failed]))


def test_unknown_ties_are_refused():
    with pytest.raises(OptionError, match="exact"):
        RiskSets(*random_rows(0)[:3], ties="exact")
