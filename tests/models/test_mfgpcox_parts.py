"""Each part of MFGPCox improves the answer on a fleet that calls for it."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import torchprog as tp
from torchprog.data.datasets import authors_draw
from torchprog.data.simulate import numerical_study
from torchprog.data.wear_simulation import wearing_fleet
from torchprog.evaluation.scores import coverage
from torchprog.evaluation.study import score_case

PAPER = yaml.safe_load((Path(__file__).parents[2] / "configs/paper_inference.yaml").read_text())["model"]["init_args"]


def test_the_convolution_tells_units_that_damp_a_ripple_from_those_that_do_not():
    """A normal kernel of width ξ leaves a ramp as it is, and multiplies a wave by exp(-ω²ξ² / 2)."""
    random, time, omega = np.random.default_rng(0), np.arange(1.0, 61), 2 * np.pi / 15
    width = np.resize([0.0, 4.0], 30)[:, None]
    true = time / 30 + 0.4 * np.exp(-((omega * width) ** 2) / 2) * np.sin(omega * time)
    table = {"unit": np.repeat(range(30), 60), "time": np.tile(time, 30), "y": random.normal(true, 0.05).ravel()}
    readings = pd.DataFrame(table).query("time <= 60 - unit % 5")
    fleet = tp.Fleet.from_frames(readings, run_to_failure=True)
    model = tp.MFGPCox(modes=1, inducing=[24], calibrate=False).fit(fleet.select(slice(24)))
    forecast = model.predict(fleet.select(slice(24, None)).at(30)).forecast(np.arange(1, 21)).mean[..., 0].numpy()
    # One curve for both kinds of unit would be off by 0.1.
    assert np.sqrt(np.mean((forecast - true[24:, 30:50]) ** 2)) < 0.05


def test_the_heads_give_the_modes_shares_and_the_effects_of_a_covariate_and_a_signal():
    """The hazard is exp(x + 0.8 f) / 50, where the signal f is a unit's own constant."""
    random, units = np.random.default_rng(0), 300
    x, f = random.normal(0, [[0.6], [1]], (2, units))
    life, mode = 3 + random.exponential(50 / np.exp(x + 0.8 * f)), np.resize(["a", "a", "a", "b"], units)

    def fleet(f, **events):
        unit = np.repeat(range(len(f)), 5)
        table = {"unit": unit, "time": np.resize(np.linspace(0, 3, 5), len(unit)), "f": random.normal(f[unit], 0.05)}
        return tp.Fleet.from_frames(pd.DataFrame(table), pd.DataFrame({"unit": range(len(f))} | events))

    model = tp.MFGPCox(inducing=[4], widths=1, calibrate=False).fit(fleet(f, time=life, failed=1, mode=mode, x=x))
    prognosis = model.predict(fleet(np.array([0.0, 0, 1]), time=3, failed=0, x=[0.0, 1, 0]))
    hazard = -prognosis.survival([15])[:, 0].log().numpy()
    np.testing.assert_allclose(np.log(hazard[1:] / hazard[0]), [1, 0.8], atol=0.3)
    assert prognosis.mode_probs[0, prognosis.modes.index("a")] == pytest.approx(0.75, abs=0.1)


def test_held_out_units_widen_intervals_that_are_too_narrow(tmp_path):
    model, test = tp.MFGPCox(modes=1).fit(wearing_fleet("steady", 30)), wearing_fleet("steady", 300, seed=1)
    ages = np.random.default_rng(0).uniform(10, 120, 300)
    test, ages = test.select(test.age > ages), ages[test.age > ages]
    plain = copy.copy(model)
    plain._pool = None
    wide, narrow = (coverage(each.predict(test.at(ages)), test.age - ages) for each in (model, plain))
    assert narrow + 0.1 < wide
    assert 0.78 < wide < 0.97
    model.save(tmp_path / "model.pt")
    few = test.at(ages).select(slice(5))
    assert torch.equal(tp.load(tmp_path / "model.pt").predict(few).mean(), model.predict(few).mean())


def test_the_papers_inference_tells_the_mode_of_a_young_unit():
    split = numerical_study(seed=200, test_units=30)
    scores = score_case(tp.MFGPCox(**PAPER).fit(split.train).predict(split.at(20).running), split, 20)
    assert scores["mode_error"] < 0.07
    assert scores["mae_to_expected"] < 4


def test_the_papers_inference_reaches_the_authors_errors_on_their_draw(data_folder):
    split = authors_draw(data_folder)
    model = tp.MFGPCox(**PAPER).fit(split.train)
    for age, mae, mode_error in [(20, 2.6, 0.05), (50, 1.1 * 1.22, 0), (75, 1.1 * 1.16, 0)]:
        scores = score_case(model.predict(split.at(age).running), split, age)
        assert scores["mae_to_expected"] < mae
        assert scores["mode_error"] < mode_error + 0.02
