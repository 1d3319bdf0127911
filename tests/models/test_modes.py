from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchprog as tp
from torchprog.data.datasets import case_study
from torchprog.errors import OptionError
from torchprog.models.joint.modes import assign_modes
from torchprog.preparation.schema import Schema

SIGNS = np.array([[1, 0], [0, 1], [-1, -1]])


def fleet_of(counts, labels=None, seed=0):
    random, kind = np.random.default_rng(seed), np.repeat(np.arange(len(counts)), counts)
    life = random.lognormal(np.log(50 + 20 * kind), 0.1)
    unit, time = np.nonzero(np.arange(150) < life[:, None])
    gain = SIGNS[kind] * random.lognormal(0, 0.1, (len(kind), 2))
    values = gain[unit] * (time / life[unit])[:, None] ** 2 + 0.1 * random.normal(size=(len(unit), 2))
    readings = pd.DataFrame({"unit": unit, "time": time, "heat": values[:, 0], "noise": values[:, 1]})
    events = pd.DataFrame({"unit": range(len(kind)), "time": life, "failed": 1})
    return tp.Fleet.from_frames(readings, events.assign(mode=events.unit.map(labels or {})))


def assigned(fleet, modes="auto"):
    return assign_modes(Schema.fit(fleet).apply(fleet), modes, 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("counts", [[9], [60], [20, 8], [14, 12, 10]])
def test_the_modes_are_counted_and_named_commonest_first(counts, seed):
    found = assigned(fleet_of(counts, seed=seed))
    assert found.labels == (("any",) if len(counts) == 1 else ("mode_1", "mode_2", "mode_3")[: len(counts)])
    assert found.guess.argmax(1).tolist() == np.repeat(np.arange(len(counts)), counts).tolist()


@pytest.mark.parametrize("modes", ["auto", 3])
def test_a_few_labels_anchor_their_modes_and_the_rest_is_found(modes):
    found = assigned(fleet_of([14, 12, 10], {0: "seal", 30: "bearing"}), modes)
    assert found.labels == ("bearing", "seal", "mode_1")
    assert found.guess.argmax(1).tolist() == [1] * 14 + [2] * 12 + [0] * 10


def test_a_count_that_contradicts_the_labels_is_refused():
    with pytest.raises(OptionError, match="modes=1 does not fit"):
        assigned(fleet_of([5, 5], {0: "seal", 9: "bearing"}), 1)


@pytest.mark.parametrize(
    "model", [tp.MFGPCox(inducing=[8]), tp.LifeClock(rank=2, members=3)], ids=lambda m: type(m).__name__
)
def test_a_model_predicts_the_modes_that_it_found_and_says_what_marks_them(model):
    model.fit(fleet_of([14, 12, 10]))
    assert model.predict(fleet_of([2, 2, 2], seed=1).at(40)).mode_probs.argmax(1).tolist() == [0, 0, 1, 1, 2, 2]
    summary = model.mode_summary()
    assert summary.marks.tolist()[:2] == ["heat up", "noise up"]
    assert summary.life_q50.tolist() == pytest.approx([50, 70, 90], rel=0.1)
    assert summary.change_heat.tolist() == pytest.approx([0.87, 0, -0.87], abs=0.12)


def test_the_case_studys_three_modes_are_found_without_labels(data_folder):
    fleet = case_study(data_folder).train
    found = assigned(replace(fleet, modes=(), mode=np.full(30, -1)))
    assert len(found.labels) == len(set(zip(found.guess.argmax(1), fleet.mode, strict=True))) == 3


def test_a_group_that_stands_apart_but_predicts_no_better_is_no_mode():
    fleet = fleet_of([24])
    # Half of the units have a second sensor that is mounted differently.
    fleet = replace(fleet, values=fleet.values + (fleet.owner[:, None] % 2) * [0, 3])
    assert len(assigned(fleet).labels) == 2
    assert tp.LifeClock(rank=2, members=3).fit(fleet).mode_labels == ("any",)
