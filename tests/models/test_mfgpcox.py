import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.data.datasets import case_study
from torchprog.data.simulate import numerical_study
from torchprog.errors import OptionError
from torchprog.evaluation.study import score_case
from torchprog.models.mfgpcox.parts import MFGPCoxParts


@pytest.fixture(scope="module")
def split():
    return numerical_study(seed=200, test_units=15)


@pytest.fixture(scope="module")
def model(split):
    return tp.MFGPCox().fit(split.train)


def test_it_finds_the_true_mode_life_and_survival_of_simulated_units(split, model):
    scores = score_case(model.predict(split.at(50).running), split, 50)
    assert scores["mode_error"] < 0.01
    assert scores["mae_to_expected"] < 2.5
    assert scores["band_coverage"] > 0.8


def test_the_forecast_band_holds_the_true_signals_and_narrows_with_readings(split, model):
    def forecast(age):
        running = split.at(50).running.at(age)
        result = model.predict(running).forecast([60 - age])
        true = torch.tensor(np.stack([split.truth.signals(unit, np.array([60.0])) for unit in running.units]))
        return ((result.lower < true) & (true < result.upper)).double().mean(), (result.upper - result.lower).mean()

    (early_cover, early_width), (late_cover, late_width) = forecast(15), forecast(50)
    assert min(early_cover, late_cover) > 0.8
    assert late_width < early_width / 5


def test_fitting_trains_the_kernels_own_parameters_and_the_guide(model):
    fresh = model._build(torch.ones(1, dtype=torch.float64), float(model.parts.signals.grid[-2]))
    for (name, trained), start in zip(model.parts.named_parameters(), fresh.parameters(), strict=True):
        assert not torch.allclose(trained, start), name
    noise = model.parts.signals.noise.sqrt() * torch.tensor(model.schema.sensors.scale)
    np.testing.assert_allclose(noise, [[0.7, 0.8], [0.8, 0.7]], rtol=0.12)


def test_the_survival_integral_is_the_closed_form_of_a_gompertz_hazard(split, model):
    """With β = 0 and no uncertainty, h(t) = exp(b + ρt), and a mode's probability follows its survival."""
    plain = copy.deepcopy(model)
    plain._pool = None
    parts: MFGPCoxParts = plain.parts
    cox, b, rho = parts.heads.cox, np.array([-3.0, -5.0]), np.array([4.0, 5.0])
    cox.origin = torch.tensor(np.column_stack([b, rho, np.zeros((2, 3))]))
    cox.shift.zero_(), cox.centre.zero_(), cox.root.zero_(), parts.late.fill_(-50)
    prognosis = plain.predict(tp.Fleet.from_frames(None, pd.DataFrame({"unit": [1], "time": [40], "failed": [0]})))

    def survival(age):
        return np.exp(-np.exp(b) / rho * np.expm1(rho * np.array(age)[:, None] / model.schema.time_scale))

    for k, mode in enumerate(prognosis.modes):
        expected = survival([45, 70, 110])[:, k] / survival([40])[0, k]
        np.testing.assert_allclose(prognosis.survival([5, 30, 70], mode=mode)[0], expected, atol=2e-3)
    odds = parts.heads.modes.shares.numpy() * survival([40])[0]
    np.testing.assert_allclose(prognosis.mode_probs[0], odds / odds.sum(), rtol=1e-6)


def test_the_band_reflects_paths_modes_and_coefficients(split, model):
    unit = split.at(50).running.select([0])

    def width(model, age, **which):
        lower, upper = model.predict(unit.at(age)).survival_band(np.arange(55, 110, 5) - age, **which)
        return (upper - lower).mean()

    certain = copy.deepcopy(model)
    certain.parts.heads.cox.root.zero_()
    assert width(model, 1) > width(model, 1, mode=1) > width(model, 50) > 2 * width(certain, 50) > 0


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "weibull"},
        {"baseline": "piecewise"},
        {"new_unit": "optimise", "guide": "mean_field", "coefficients": "point", "factors": 0, "widths": 3},
    ],
    ids=["weibull", "piecewise", "paper"],
)
def test_the_options_predict_well_and_survive_saving(split, options, tmp_path):
    model = tp.MFGPCox(inducing=[16], calibrate=False, **options).fit(split.train)
    model.save(tmp_path / "model.pt")
    prognosis = tp.load(tmp_path / "model.pt").predict(split.at(50).running)
    torch.testing.assert_close(prognosis.mean(), model.predict(split.at(50).running).mean())
    assert score_case(prognosis, split, 50)["mae_to_expected"] < 4

    running = split.at(50).running
    assert len(running) > model.units_per_call
    torch.testing.assert_close(model.predict(running.select([len(running) - 1])).mean(), prognosis.mean()[-1:])


@pytest.mark.parametrize("options", [{"baseline": "gamma"}, {"inducing": []}, {"modes": "three"}, {"widths": 0}])
def test_a_bad_option_is_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        tp.MFGPCox(**options)


def test_the_case_study_is_more_accurate_than_published(data_folder):
    split = case_study(data_folder)
    scores = score_case(tp.MFGPCox().fit(split.train).predict(split.at(50).running), split, 50)
    assert scores["mae"] < 2.8
    assert scores["mode_error"] < 0.01
