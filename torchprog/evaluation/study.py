"""What the `data` key of a training config names: a data set with the protocol by which a model is scored on it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Literal

import lightning as L
import numpy as np
import pandas as pd

from torchprog.calibration.heldout import HeldOut, assign_folds
from torchprog.data import datasets
from torchprog.data.fleet import Fleet
from torchprog.data.folder import FleetFolder, streams
from torchprog.data.simulate import numerical_study
from torchprog.data.split import Case, Split
from torchprog.errors import OptionError
from torchprog.evaluation import scores
from torchprog.evaluation.truth import Truth
from torchprog.models.base import Model
from torchprog.models.health.answers import Health
from torchprog.prognosis import Prognosis
from torchprog.reading.keywordfile import read_keywords

Metrics = dict[str, Any]


@dataclass
class Results:
    """What a study found, for a command to write and draw.

    Attributes:
        metrics: The scores.
        tables: By the stem of their file's name.
        shown: A prognosis to draw, with its units.
        healths: Machines to draw, by the suffix of their figures' names.
    """

    metrics: Metrics = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    shown: tuple[Prognosis, Fleet] | None = None
    healths: dict[str, Health] = field(default_factory=dict)

    @classmethod
    def showing(cls, metrics: Metrics, prognosis: Prognosis, fleet: Fleet) -> "Results":
        return cls(metrics, {"prognosis": prognosis.to_frame()}, (prognosis, fleet))


class Study(ABC):
    """Data, and what to do with a model on them."""

    @abstractmethod
    def run(self, model: Any, trainer: L.Trainer) -> Results:
        """Fit the model in place, and score it."""


class SplitStudy(Study):
    """Fit on a data set's training units, and score its test units at the ages of its protocol."""

    cap: float | None = None

    @abstractmethod
    def split(self) -> Split:
        """Load the data."""

    def run(self, model: Any, trainer: L.Trainer) -> Results:
        split = self.split()
        _life_model(model).fit(split.train, trainer)
        if not trainer.is_global_zero:
            return Results()
        metrics, shown = {}, []
        for age in split.ages or (None,):
            case = split.at(age)
            if len(case.running):
                shown.append((model.predict(case.running), case.running))
                metrics["last reading" if age is None else f"age {age:g}"] = score_case(
                    shown[-1][0], split, age, self.cap
                )
        return Results.showing(metrics, *shown[(len(shown) - 1) // 2])


def score_case(prognosis: Prognosis, split: Split, age: float | None, cap: float | None = None) -> dict[str, float]:
    """Score a prognosis of `split.at(age)`, as in the MFGPCox paper too where the true survival is known."""
    case = split.at(age)
    result = {"units": len(prognosis)} | scores.score(prognosis, _truth(case), cap=cap)
    if split.truth is not None and age is not None:
        result["mae_to_expected"] = scores.mae(prognosis, split.truth.mean_rul(prognosis.units, age))
        if prognosis.has_band:
            horizons = np.arange(1.0, split.train.age.max() + 50)
            true = split.truth.survival(prognosis.units, age, horizons)
            result["band_coverage"] = scores.band_coverage(prognosis, true, horizons)
    return result


@dataclass(kw_only=True)
class NumericalStudy(SplitStudy):
    """A fresh draw of the MFGPCox paper's simulation.

    Args:
        seed: Chooses the draw.
        train_units: Of each of the two modes.
        test_units: Of each of the two modes.
    """

    seed: int = 0
    train_units: int = 50
    test_units: int = 10

    def split(self) -> Split:
        if min(self.train_units, self.test_units) < 1:
            raise OptionError("train_units and test_units must each be at least 1.")
        return numerical_study(self.seed, self.train_units, self.test_units)


@dataclass(kw_only=True)
class AuthorsDraw(SplitStudy):
    """The MFGPCox authors' own draw of their simulation.

    Args:
        folder: Holds the files. By default, the one in TORCHPROG_DATA.
    """

    folder: str | None = None

    def split(self) -> Split:
        return datasets.authors_draw(self.folder)


@dataclass(kw_only=True)
class CaseStudy(SplitStudy):
    """The MFGPCox paper's engines with three labelled modes.

    Args:
        folder: Holds the file. By default, the one in TORCHPROG_DATA.
    """

    folder: str | None = None

    def split(self) -> Split:
        return datasets.case_study(self.folder)


@dataclass(kw_only=True)
class CMAPSS(SplitStudy):
    """NASA's turbofan simulations.

    Args:
        subset: Which of the four.
        folder: Holds the files. By default the one in TORCHPROG_DATA, or else they are downloaded.
        cap: The RUL at which the capped scores cut both the prediction and the truth.
    """

    subset: Literal["FD001", "FD002", "FD003", "FD004"] = "FD001"
    folder: str | None = None
    cap: float | None = 125.0

    def split(self) -> Split:
        return datasets.cmapss(self.subset, self.folder)


@dataclass(kw_only=True)
class Files(Study):
    """Your own tables. A share of the units is held out for the scores, and then the model is fitted on all of them.

    Args:
        readings: The file or folder of sensor readings. A folder of Parquet files is fitted once and not scored.
        events: The file with one row a unit, or a log.
        columns: Keywords of `Fleet.read`, such as {unit: serial, sensors: [speed, heat]}.
        records: A YAML file of such keywords, which `columns` override.
        holdout: The share of units to score on, at most 0.5. With 0, there is one fit and no score.
    """

    readings: str | None = None
    events: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    records: str | None = None
    holdout: float = 0.2

    def run(self, model: Any, trainer: L.Trainer) -> Results:
        if not 0 <= self.holdout <= 0.5:
            raise OptionError(f"holdout must lie between 0 and 0.5, not {self.holdout}.")
        keywords = (read_keywords(self.records) if self.records else {}) | self.columns
        readings, events = keywords.pop("readings", None), keywords.pop("events", None)
        if self.readings and streams(self.readings, keywords):
            _life_model(model).fit(FleetFolder(self.readings, self.events or events, **keywords), trainer)
            return Results()
        fleet, metrics = Fleet.read(self.readings or readings, self.events or events, **keywords), {}
        _life_model(model)
        if self.holdout and fleet.failed.sum() > 1:
            folds = assign_folds(fleet, round(1 / self.holdout), model.seed)
            held_out = folds == folds[fleet.failed].min()
            test = fleet.select(held_out)
            held = HeldOut(test, 4, model.seed)
            prognosis = model.fit(fleet.select(~held_out), trainer).predict(held.running)
            truth = Truth.from_fleet(test, prognosis)
            metrics["held out"] = {"units": len(test)} | scores.score(prognosis, truth)
        model.fit(fleet, trainer)
        if trainer.is_global_zero and len(running := fleet.running()):
            return Results.showing(metrics, model.predict(running), running)
        return Results(metrics)


def _life_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise OptionError(
            f"These data need a remaining-life model, such as torchprog.MFGPCox, not {type(model).__name__}."
        )
    return model


def _truth(case: Case) -> Truth:
    return Truth(case.rul, case.failed, case.mode)
