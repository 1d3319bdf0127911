import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The tests run in parallel processes, on tensors too small to gain from threads.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of outside data sets."""
    if not os.environ.get("TORCHPROG_DATA"):
        pytest.skip("needs outside data: set TORCHPROG_DATA")
    return Path(os.environ["TORCHPROG_DATA"])
