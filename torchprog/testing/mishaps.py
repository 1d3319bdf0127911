"""The contract's checks of everyday mishaps: dirt in the readings, unseen ages, threads and empty fleets."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.prognosis import Prognosis
from torchprog.testing import fleets
from torchprog.testing.process import answers
from torchprog.testing.requirements import require, require_same, require_sound
from torchprog.testing.trial import Trial
from torchprog.training.isolation import has_turn


def dirt_is_taken_as_empty_and_named(trial: Trial) -> None:
    if not trial.template.screens:
        return
    fleet, wear = _alike(trial, 4), trial.training.sensors.index("wear")
    dirty = fleet.values.reshape(4, -1, len(fleet.sensors)).copy()
    empty = dirty.copy()
    dirty[0, -1, wear], empty[0, -1, wear] = -9999, np.nan
    dirty[1, -4:, wear], empty[1, -4:, wear] = 0, np.nan
    dirty[2, -6:, wear], empty[2, -6:, wear] = 5.5, np.nan
    found, expected = (trial.model.predict(_with(fleet, each)) for each in (dirty, empty))
    require(found.mean().allclose(expected.mean()), "A code, a dead channel or a frozen sensor changes the answer.")
    require(
        [("wear" in each) for each in found.cautions] == [True] * 3 + [False], f"The cautions are {found.cautions}."
    )

    one = _alike(trial, 1)
    stopped, before = one.values.copy(), one.at(one.times[-2]).changed(age=one.age)
    stopped[-1] = np.nanmin(trial.training.values, 0) - 20
    found, expected = trial.model.predict(_with(one, stopped)), trial.model.predict(before)
    require(found.mean().allclose(expected.mean()), "A reading at standstill changes the answer.")


def a_lone_jump_is_doubted_and_a_lasting_one_believed(trial: Trial) -> None:
    if not trial.template.screens:
        return
    fleet, wear = _alike(trial, 2), trial.training.sensors.index("wear")
    values = fleet.values.reshape(2, -1, len(fleet.sensors)).copy()
    values[0, -1, wear] += 2
    values[1, -4:, wear] += 2
    prognosis = trial.model.predict(_with(fleet, values))
    lone, lasting = prognosis.cautions
    require("jumped" in lone, f"A last reading that jumped has the caution {lone!r}.")
    require(
        "jumped" not in lasting and "set aside" not in lasting, f"A jump that persisted has the caution {lasting!r}."
    )
    require_sound(prognosis)


def codes_in_training_spoil_no_scale(trial: Trial) -> None:
    scale = max(trial.roughly_trained.schema.sensors.scale, default=0)
    require(scale < 2 or not trial.template.screens, f"A sensor that runs from 5 to 7 has the scale {scale:.3g}.")


def unseen_ages_get_a_wide_answer_and_a_caution(trial: Trial) -> None:
    old = trial.prognosis.cautions[trial.prognosis.units.index("ancient")]
    require("older than" in old, f"A unit three lifetimes old has the caution {old!r}.")
    young = trial.roughly_trained.predict(fleets.plain(None).fleet().select([0]).at(10))
    require("younger than" in young.cautions[0], f"A unit younger than any has the caution {young.cautions[0]!r}.")
    middle = float(young.quantile(0.5) if young.has_distribution else young.mean())
    require(25 < middle < 200, f"Training saw no age below 40, and a unit of 10 is given {middle:.3g}: 90 is right.")
    if young.has_distribution:
        low, high = young.quantile([0.05, 0.95])[0].tolist()
        require(high - low > 25, f"A unit younger than any has the 90% interval {low:.3g} to {high:.3g}.")


def fits_under_inference_mode(trial: Trial) -> None:
    try:
        model, fleet = trial.roughly_trained, fleets.plain(None).fleet().select([0]).at(60)
        with torch.inference_mode():
            inside = answers(model.predict(fleet))
    except RuntimeError as error:
        raise AssertionError(f"Under torch.inference_mode(): {error}") from error
    require_same(inside, answers(model.predict(fleet)), "under torch.inference_mode()")


def threads_get_the_answers_of_one(trial: Trial) -> None:
    model, running, expected = trial.model, trial.running, {"mean": trial.answers["mean"]}
    with ThreadPoolExecutor(2) as pool:
        # Other threads would wait for ever for a caller that has the turn.
        for prognosis in (map if has_turn() else pool.map)(lambda _: model.predict(running), range(2)):
            require_same({"mean": prognosis.mean()}, expected, "in two threads")


def a_prognosis_can_be_pickled(trial: Trial) -> None:
    prognosis = trial.model.predict(trial.running.select([1, 0]))
    try:
        copied = _through_pickle(prognosis, type(trial.model))
    except (AttributeError, pickle.PicklingError, RuntimeError, TypeError) as error:
        raise AssertionError(f"A prognosis, which holds its model, cannot be pickled: {error}") from error
    require_same(answers(copied), answers(prognosis), "after pickling")


def no_units_give_an_empty_prognosis(trial: Trial) -> None:
    try:
        empty = trial.model.predict(trial.running.select([])), trial.prognosis.select([])
        rows = [len(part) for each in empty for part in (each.to_frame(), *answers(each).values())]
    except (IndexError, RuntimeError, ValueError) as error:
        raise AssertionError(f"With no units: {error}") from error
    require(not any(rows), "A prognosis of no units has rows.")


def _alike(trial: Trial, units: int) -> Fleet:
    """Copies of a unit in mid-life, without empty cells."""
    one = trial.training.select([0]).at(65)
    values = np.where(np.isnan(one.values), np.nanmedian(one.values, 0), one.values)
    one = one.changed(values=values, condition_values=0 * one.condition_values)
    return one.select([0] * units).changed(units=tuple(range(units)))


def _with(fleet: Fleet, values: Floats) -> Fleet:
    return fleet.changed(values=values.reshape(fleet.values.shape))


def _through_pickle(prognosis: Prognosis, kind: type) -> Any:
    """Classes that are defined beside the model's, perhaps in a notebook or a function, are passed by reference."""
    kept: list[type] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if isinstance(item, type) and (item is kind or item.__module__ == kind.__module__):
                kept.append(item)
                return len(kept) - 1
            return None

    class Reader(pickle.Unpickler):
        def persistent_load(self, position: int) -> type:
            return kept[position]

    Writer(buffer := io.BytesIO()).dump(prognosis)
    return Reader(io.BytesIO(buffer.getvalue())).load()


CHECKS = (
    dirt_is_taken_as_empty_and_named,
    a_lone_jump_is_doubted_and_a_lasting_one_believed,
    codes_in_training_spoil_no_scale,
    unseen_ages_get_a_wide_answer_and_a_caution,
    fits_under_inference_mode,
    threads_get_the_answers_of_one,
    a_prognosis_can_be_pickled,
    no_units_give_an_empty_prognosis,
)
