import json
from pathlib import Path

import pytest
import torch

import torchprog as tp
from torchprog.errors import ModelFileError, NotFittedError
from torchprog.exports import MODELS
from torchprog.models.saving import FORMAT_VERSION
from torchprog.models.stack.members import MEMBERS

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_of_every_released_format_predicts_what_it_did(version, name):
    if name == "FirstPassage" and version < 3:
        pytest.skip("It came with format 3.")
    folder = FIXTURES / f"format_{version}"
    model = tp.load(folder / f"{name}.pt")
    if name == "HealthModel":
        found = model.predict().to_frame().excess_power.tolist()[-3:]
    else:
        found = model.predict(tp.Fleet.read(folder / "readings.csv", folder / "events.csv")).mean().tolist()
    assert found == pytest.approx(json.loads((folder / "expected.json").read_text())[name], rel=1e-3, abs=1e-6)


@pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")
@pytest.mark.parametrize("name", [name for name in MEMBERS if name not in MODELS])
@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_so_does_each_member_of_a_stack(version, name):
    folder = FIXTURES / f"format_{version}"
    model = tp.load(folder / f"{name}.pt", MEMBERS[name].model)
    found = model.predict(tp.Fleet.read(folder / "readings.csv", folder / "events.csv")).mean().tolist()
    assert found == pytest.approx(json.loads((folder / "expected.json").read_text())[name], rel=1e-3)


@pytest.fixture
def saved(tmp_path):
    (path := tmp_path / "model.pt").write_bytes((FIXTURES / "format_1" / "LifeClock.pt").read_bytes())
    return path


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_named(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(ModelFileError, match=r"model\.pt .* truncated"):
        tp.load(saved)


def test_a_flipped_bit_in_a_weight_is_noticed(saved):
    weights = tp.load(saved).parts.signals.coefficients.numpy().tobytes()
    data = bytearray(saved.read_bytes())
    data[data.index(weights) + 8] ^= 1
    saved.write_bytes(data)
    with pytest.raises(ModelFileError, match="damaged"):
        tp.load(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": FORMAT_VERSION + 1}, "Upgrade torchprog"),
        ({"model": "os.system"}, "not one of torchprog's models"),
        ({"built_in": False}, "Name its class"),
        ({"state": {}}, "not hold a whole LifeClock"),
        ({"options": Path()}, "not a torchprog model file"),
    ],
)
def test_a_file_that_is_not_ours_as_it_stands_is_refused(saved, change, message):
    torch.save(torch.load(saved, weights_only=True) | change, saved)
    with pytest.raises(ModelFileError, match=message):
        tp.load(saved)


def test_an_unfitted_model_is_not_saved(tmp_path):
    with pytest.raises(NotFittedError):
        tp.MFGPCox().save(tmp_path / "model.pt")
    assert not list(tmp_path.iterdir())
