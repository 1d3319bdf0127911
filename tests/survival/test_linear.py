import subprocess
import sys

SCRIPT = """
import torch
from torchprog.survival.linear import solve

torch.set_num_threads(2)
torch.manual_seed(0)
for rows in (5, 200):
    matrices = torch.randn(2, 3, rows, rows, dtype=torch.float64) + rows * torch.eye(rows)
    answers = torch.randn(2, 3, rows, 1, dtype=torch.float64)
    torch.testing.assert_close(solve(matrices, matrices @ answers), answers)
"""


def test_large_systems_are_solved_on_several_threads():
    """In a process of its own, since the fault that this guards against is a hang."""
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, timeout=120, capture_output=True)
