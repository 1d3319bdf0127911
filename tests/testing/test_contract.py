"""What holds for every model. A new one is tested by adding it to `LIFE_MODELS`."""

import pytest

import torchprog as tp
from torchprog.exports import LIFE_MODELS
from torchprog.testing import CHECKS, Trial, reload_together


@pytest.fixture(scope="module")
def trials():
    return {name: Trial(getattr(tp, name)) for name in LIFE_MODELS}


@pytest.fixture(scope="module")
def reloaded(trials):
    """One new process reloads all the models."""
    reload_together(trials.values())


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("model", LIFE_MODELS)
def test_contract(model, check, trials, request):
    if "load" in check:
        request.getfixturevalue("reloaded")
    CHECKS[check](trials[model])
