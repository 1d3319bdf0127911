"""What holds for every model, as far as it applies to one that predicts no lives."""

import random
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import torchprog as tp
from torchprog.data.chiller_simulation import simulate_chiller
from torchprog.data.healthlog import HealthLog
from torchprog.errors import ConvergenceWarning, DataError, DataWarning, NotFittedError, OptionError
from torchprog.training.loop import default_trainer

LOG = simulate_chiller(6, 0.25, seed=100)
EARLY, LATE = LOG[:402], LOG[390:]


def unfitted(**options):
    return tp.HealthModel(**{"physics": "gordon_ng"} | options)


@pytest.fixture(scope="module", params=[True, False], ids=["surface", "paper"])
def model(request):
    return unfitted(curvature=request.param).fit(EARLY)


def global_state():
    generators = torch.get_rng_state().tolist(), random.getstate(), str(np.random.get_state())  # noqa: NPY002
    return generators, torch.get_default_dtype(), torch.is_grad_enabled(), list(warnings.filters)


def test_one_seed_gives_one_model_and_nothing_else_is_touched(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = model.to_frame()
    with torch.no_grad():
        before = global_state()
        again = unfitted(curvature=model.curvature).fit(EARLY.sample(frac=1, random_state=0).iloc[:, ::-1])
        assert again.predict().forecast().summary() == model.predict().forecast().summary()
        assert global_state() == before
    assert not list(tmp_path.iterdir())
    assert_frame_equal(again.to_frame(), expected, check_exact=True)
    assert (expected.dtypes[1:] == "float64").all() and expected.notna().all().all()


def test_units_of_time_and_of_measure_change_nothing(model):
    hours = (EARLY.time - EARLY.time[0]) / pd.Timedelta(hours=1)
    other = EARLY.assign(time=hours / 24, load=EARLY.load / 3.51685, **(EARLY[["t_cond", "t_evap"]] * 1.8 - 459.67))
    log = HealthLog.from_frame(other, time_unit="d", load_unit="ton", temperature_unit="F")
    frame = unfitted(curvature=model.curvature).fit(log).to_frame()
    assert_frame_equal(frame.iloc[:, 1:], model.to_frame().iloc[:, 1:], rtol=1e-4, atol=1e-5)


def test_a_machine_does_not_depend_on_the_others(model):
    others = simulate_chiller(seed=1).assign(unit="=B"), LOG[:5].assign(unit="spare")
    with pytest.warns(DataWarning, match="'spare' has [25] steady readings.*left out"):
        plant = unfitted(curvature=model.curvature).fit(pd.concat([*others, EARLY.assign(unit="A")]))
    assert plant.units == ["=B", "A"] and plant.to_frame().unit.value_counts().to_dict() == {"A": 101, "=B": 57}
    assert_frame_equal(plant.predict(unit="a").to_frame(), model.to_frame(), check_exact=True)
    with pytest.raises(OptionError, match="several machines"):
        plant.predict()
    with pytest.raises(DataError, match="no machine 'C'"):
        plant.update(LATE.assign(unit="C"))


def test_what_was_known_at_a_time_owes_nothing_to_later_readings(model):
    changed = LOG.assign(power=LOG.power * np.where(LOG.index < 440, 1, 1.05))
    whole, cut = model.predict(changed), model.predict(LOG[:440])
    assert_frame_equal(whole.to_frame(as_known=True)[:110], cut.to_frame(as_known=True), atol=1e-8)
    assert_frame_equal(whole.one_step()[:110], cut.one_step())
    assert_frame_equal(model.predict(LOG[:20]).to_frame(as_known=True), cut.to_frame(as_known=True)[:5], atol=1e-8)


def test_a_reloaded_model_continues_from_new_readings(model, tmp_path):
    model.save(tmp_path / "model.pt")
    loaded = tp.load(tmp_path / "model.pt")
    assert loaded.options() == model.options()
    assert_frame_equal(loaded.update(LATE).to_frame(), model.predict(LOG).to_frame(), check_exact=True)
    assert_frame_equal(model.predict(LATE).to_frame(), loaded.to_frame(), check_exact=True)
    assert (len(model.to_frame()), len(loaded.to_frame())) == (101, 144)


def test_a_reloaded_model_predicts_the_same_in_a_new_process(tmp_path):
    model = unfitted().fit(EARLY)
    model.save(tmp_path / "model.pt")
    code = "import warnings, torchprog as tp; f = list(warnings.filters); m = tp.load('model.pt'); "
    code += "m.to_frame().to_pickle('frame'); assert f == warnings.filters"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_frame_equal(pd.read_pickle(tmp_path / "frame"), model.to_frame(), rtol=1e-9)


@pytest.mark.parametrize(
    ("action", "log", "message"),
    [
        ("fit", LOG[:9], "has [39] steady readings"),
        ("fit", LOG.assign(power=0.0), "576 are switched off"),
        ("fit", "log.csv", "HealthLog.read"),
        ("update", LATE.assign(power=LATE.power + 1), "different readings"),
        ("update", LOG[402:].assign(power=LOG.power * 1000), "--power-unit W"),
        ("update", LATE.assign(time=range(len(LATE))), "have numbers"),
    ],
)
def test_a_refused_log_leaves_the_model_as_it_was(model, action, log, message):
    before = model.to_frame()
    with pytest.raises(DataError, match=message):
        getattr(model, action)(log)
    assert_frame_equal(model.to_frame(), before)


def test_a_spike_in_the_newest_reading_raises_a_warning_and_no_alarm(model):
    with pytest.warns(DataWarning, match="Left out 1 readings"):
        health = model.predict(LOG[402:403].assign(power=LOG.power * 1.5))
    assert_frame_equal(health.to_frame(), model.to_frame())


@pytest.mark.parametrize("curvature", [True, False])
def test_a_fit_that_is_cut_short_says_so(curvature):
    with pytest.warns(ConvergenceWarning, match="without converging"):
        unfitted(curvature=curvature).fit(EARLY, default_trainer(max_epochs=1))


def test_an_unfitted_model_says_so(tmp_path):
    for call in (unfitted().predict, lambda: unfitted().update(LOG), lambda: unfitted().save(tmp_path / "x")):
        with pytest.raises(NotFittedError):
            call()


@pytest.mark.parametrize(
    "options",
    [
        {"physics": "carnot"},
        {"baseline": 10},
        {"threshold": 3},
        {"interval": -1},
        {"copula": "t"},
        {"order": 0},
        {"worse": 1},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        tp.HealthModel(**options)
