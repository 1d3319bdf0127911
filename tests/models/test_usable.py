import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.curves import Curves
from torchprog.errors import DataError, DataWarning
from torchprog.models import usable
from torchprog.models.base import Model
from torchprog.reading.rules import Limit
from torchprog.reading.shared import BY_READING, Shared


class Witness(Model):
    """Keeps the fleet that it was given, and predicts a unit's number of readings."""

    def _fit(self, fleet, trainer):
        self.seen = fleet

    def _curves(self, fleet, seed):
        return Curves(torch.tensor(fleet.lengths / self.schema.time_scale)[:, None], None)

    def _cautions(self, fleet):
        return ["short" if length < 25 else "" for length in fleet.lengths]

    def _state(self):
        return {}

    def _restore(self, state):
        pass


@pytest.fixture
def fleet():
    times = np.concatenate([np.arange(1.0, n + 1) for n in (10, 20, 30, 40)])
    wear = np.random.default_rng(0).normal(size=100)
    readings = pd.DataFrame({"unit": np.repeat(range(4), [10, 20, 30, 40]), "time": times, "wear": wear})
    return tp.Fleet.from_frames(readings, run_to_failure=True)


def test_a_failure_found_at_inspection_is_put_at_the_midpoint(fleet):
    with pytest.warns(DataWarning, match="the 2 found at an inspection are put at the midpoint"):
        model = Witness().fit(fleet.changed(last_good=np.array([0.0, 20, 20, 40])))
    assert model.seen.age * model.schema.time_scale == pytest.approx([5, 20, 25, 40])
    assert model.seen.lengths.tolist() == [5, 20, 25, 40] and model.seen.failed.all() and model.seen.last_good is None


def test_counts_are_drawn_in_proportion_and_shown(fleet):
    counted = fleet.changed(count=np.array([10, 20, 30, 40]) * 1000)
    with pytest.warns(DataWarning, match="10000 of the 100000 units"):
        model = Witness().fit(counted)
    assert np.bincount(model.seen.units).tolist() == [1000, 2000, 3000, 4000] and model.seen.count is None
    assert model.predict(counted).select([3, 0]).to_frame()["count"].tolist() == [40000, 10000]
    assert type("Counting", (Witness,), {"takes_counts": True})().fit(counted).schema.time_scale == 30
    with pytest.raises(DataError, match="would hold no failure"):
        Witness().fit(fleet.changed(count=np.array([1, 1, 1, 10**6]), failed=np.arange(4) < 3))


def test_a_limit_stands_in_for_failures_where_the_model_allows(fleet):
    running, by_limit = fleet.at(100), type("ByLimit", (Witness,), {"needs_failures": False})
    limited = running.changed(limits=(Limit("wear", True, 9.0),))
    assert len(by_limit().fit(limited).seen) == 4
    with pytest.raises(DataError, match="--limit"):
        by_limit().fit(running)
    with pytest.raises(DataError, match="Witness learns from failures"):
        Witness().fit(limited)


def test_failures_at_age_zero_are_left_out(fleet):
    with pytest.warns(DataWarning, match="failed at the age 0"):
        assert Witness().fit(fleet.at([0, 20, 30, 40]).changed(failed=fleet.failed)).seen.units == (1, 2, 3)
    with pytest.raises(DataError, match="only at the age 0"):
        Witness().fit(fleet.at(0).changed(failed=fleet.failed))


def test_shared_readings_are_never_gathered_all_at_once(fleet, monkeypatch):
    own = fleet.select(np.tile(np.arange(4), 50))
    arrays = (getattr(fleet, name) for name in BY_READING)
    shared = own.changed(
        **dict.fromkeys(BY_READING, Shared(*arrays, np.tile(fleet.offsets[:-1], 50), np.zeros(200), 1))
    )
    rows, gather = [], Shared.gather
    monkeypatch.setattr(usable, "MOST_CELLS", 2000)
    monkeypatch.setattr(Shared, "gather", lambda *given: rows.append(given[2][-1]) or gather(*given))
    with pytest.warns(DataWarning, match="a random 40 of the 200 lives"):
        prognosis = Witness().fit(shared).predict(shared)
    assert prognosis.mean().tolist() == pytest.approx(own.lengths) and max(rows) < 1200


def test_a_model_adds_its_own_cautions(fleet):
    prognosis = Witness().fit(fleet).predict(fleet)
    assert prognosis.select([3, 0]).to_frame()["caution"].tolist() == ["", "short"]


def test_new_units_of_one_kind_are_predicted_once(fleet):
    class BySize(Witness):
        def _curves(self, fleet, seed):
            asked.append(len(fleet))
            return Curves(torch.tensor(5 + fleet.covariate_values), None)

    asked, sized = [], fleet.changed(covariates=("size",), covariate_values=np.array([[2], [1], [2], [np.nan]]))
    prognosis = BySize().fit(sized).predict(sized)
    new = prognosis.as_new()
    assert asked == [4, 3] and new.units == [0, 1, 2, 3] and new.mean().equal(prognosis.mean())
    assert not len(BySize().fit(sized).predict(sized.select([])).as_new())
