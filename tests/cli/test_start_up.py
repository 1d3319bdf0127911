"""`predict` loads what the saved model needs, and nothing that only fitting does."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import sys
from torchprog.cli.main import main

unwanted = set("lightning torch._dynamo sympy sklearn statsmodels matplotlib scipy.stats pyro gpytorch".split())
for names, needed in [
    ("AgeOnly CoxPH DeepBrch DeepSurv NNJoint", set()),
    ("LifeClock MFGPCox Stack", {"pyro", "gpytorch"}),
    ("CoxVARX", {"scipy.stats"}),
]:
    unwanted -= needed
    for name in names.split():
        assert main(["predict", f"{name}.pt", "readings.csv", "--events=events.csv"]) == 0
        assert not unwanted & set(sys.modules), f"{name} loads {unwanted & set(sys.modules)}"
"""


def test_predict_loads_no_library_that_only_a_fit_needs():
    folder = Path(__file__).parents[1] / "fixtures" / "format_2"
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
