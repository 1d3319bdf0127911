"""Several models under one backtest, beside the one that uses no sensor."""

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import lightning as L
import pandas as pd
from tqdm.auto import tqdm

from torchprog.data.fleet import Fleet
from torchprog.errors import OptionError
from torchprog.evaluation.backtest import Backtest, Interval, Protocol
from torchprog.evaluation.estimators import ratio
from torchprog.models.ageonly import AgeOnly
from torchprog.models.base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

YARDSTICK = "AgeOnly"
_WITH_INTERVAL = ("crps", "gain", "rmse", "coverage")
_SHOWN = (*_WITH_INTERVAL, "mae", "width", "concordance", "auc", "average_precision", "mode_error")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcome of `compare`. Printing it gives the main scores.

    Attributes:
        backtests: Of the models that finished, by name.
        failures: Why each of the others did not.
    """

    backtests: dict[str, Backtest]
    failures: dict[str, str]

    def table(self) -> pd.DataFrame:
        """One row a model, best CRPS first: each score with its `_lo` and `_hi`, the seconds, and a status.

        `gain` is the fraction by which the CRPS is below that of `AgeOnly`, with a paired interval.
        """
        rows: dict[str, dict[str, Any]] = {}
        for name, result in self.backtests.items():
            gain = 1 - ratio(result.resampled["crps"], self.backtests[YARDSTICK].resampled["crps"])
            figures = {"gain": Interval.of(gain)} | {score: tuple(row) for score, row in result.scores().iterrows()}
            rows[name] = {
                score + end: value
                for score, interval in figures.items()
                for end, value in zip(("", "_lo", "_hi"), interval, strict=True)
            } | {"fit_seconds": result.fit_seconds, "predict_seconds": result.predict_seconds, "status": "ok"}
        rows |= {name: {"status": f"failed: {reason}"} for name, reason in self.failures.items()}
        table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="model"))
        last = ["fit_seconds", "predict_seconds", "status"]
        return table[[*table.columns.drop(last), *last]].sort_values("crps", kind="stable")

    def difference(self, first: str, second: str, score: str = "crps") -> Interval:
        """The first model's score less the second's, with an interval from the same resamples of the units."""
        for name in (first, second):
            if name not in self.backtests:
                raise OptionError(f"There is no result of {name!r}. These models finished: {list(self.backtests)}.")
            if score not in (known := self.backtests[name].resampled):
                raise OptionError(f"{name} has no score {score!r}. It has {list(known)}.")
        return Interval.of(self.backtests[first].resampled[score] - self.backtests[second].resampled[score])

    def predictions(self) -> pd.DataFrame:
        """One row for each model, unit and age."""
        parts = {name: result.predictions for name, result in self.backtests.items()}
        return pd.concat(parts, names=["model"]).reset_index("model").reset_index(drop=True)

    def risk_table(self) -> pd.DataFrame:
        """One row for each model and band of predicted risk within the window, with the risk that was observed."""
        parts = {
            name: result.risk_table()
            for name, result in self.backtests.items()
            if name == YARDSTICK or "risk" in result.predictions
        }
        return pd.concat(parts, names=["model"]).reset_index("model").reset_index(drop=True)

    def plots(self) -> "dict[str, Figure]":
        """Error against age, predicted against true RUL, and calibration."""
        from torchprog.evaluation import figures  # Only now, as matplotlib is slow to load.

        draw = (figures.error_by_age, figures.predicted_vs_true, figures.calibration)
        return {each.__name__: each(self.backtests) for each in draw}

    def __repr__(self) -> str:
        table = self.table().drop(index=list(self.failures))
        cells = {score: [_cell(row, score) for _, row in table.iterrows()] for score in _SHOWN if score in table}
        cells["seconds"] = [f"{seconds:.1f}" for seconds in table.fit_seconds]
        lines = [pd.DataFrame(cells, index=list(table.index)).to_string()]
        return "\n".join(lines + [f"{name} failed: {reason}" for name, reason in self.failures.items()])


def compare(
    models: Iterable[Model] | Mapping[str, Model],
    fleet: Fleet,
    *,
    test: Fleet | None = None,
    folds: int = 5,
    ages: Sequence[float] | None = None,
    cap: float | None = None,
    level: float = 0.9,
    seed: int = 0,
    trainer: L.Trainer | None = None,
    progress: bool = True,
    window: float | None = None,
) -> Comparison:
    """Backtest models on the same folds and ages. `AgeOnly` is added, and one that fails does not stop the others.

    Args:
        models: Unfitted models, or a dictionary of them by the names to show.
        fleet: Units with their outcomes.
        test: As in `backtest`, like the arguments that follow.
        folds: How many parts the units are dealt into. A fleet's groups stay whole, so there may be fewer.
        ages: At which to predict.
        cap: Take the errors and CRPS on min(RUL, cap).
        level: Of the central interval behind `coverage` and `width`.
        seed: Of the folds, the predictions and the bootstrap.
        trainer: For every fit.
        progress: Whether to show a bar on standard error.
        window: Adds the scores of the risk of failing within this time, and allows `risk_table`.
    """
    pairs = models.items() if isinstance(models, Mapping) else ((type(each).__name__, each) for each in models)
    named = {YARDSTICK: AgeOnly(seed=seed)} | distinctly_named(pairs)
    protocol = Protocol(fleet, test, folds, ages, cap, level, seed, window)
    comparison = Comparison({}, {})
    with tqdm(total=len(named) * protocol.folds, unit=" fits", disable=not progress, file=sys.stderr) as bar:
        for done, (name, model) in enumerate(named.items(), 1):
            bar.set_description(name)
            with warnings.catch_warnings(record=True) as caught:
                try:
                    comparison.backtests[name] = protocol.run(model, trainer, bar.update)
                except Exception as error:  # A model of the user's own can raise anything.
                    if name == YARDSTICK:
                        raise
                    comparison.failures[name] = " ".join(f"{type(error).__name__}: {error}".split())
            bar.update(done * protocol.folds - bar.n)
            with tqdm.external_write_mode(sys.stderr):
                for message, category in {str(each.message): each.category for each in caught}.items():
                    warnings.warn(f"{name}: {message}", category, stacklevel=2)
    return comparison


def distinctly_named(models: Iterable[tuple[str, Model]]) -> dict[str, Model]:
    """Number the names that repeat."""
    named: dict[str, Model] = {}
    for name, model in models:
        if not isinstance(model, Model):
            raise OptionError(f"Expected a remaining-life model, such as torchprog.CoxPH(), not {model!r}.")
        label, count = str(name), 1
        while label in named:
            label = f"{name} {(count := count + 1)}"
        named[label] = model
    return named


def _cell(row: pd.Series, score: str) -> str:
    def number(value: float) -> str:
        if score == "gain":
            return f"{value:.0%}"
        if score in ("coverage", "concordance", "auc", "mode_error"):
            return f"{value:.2f}"
        if score == "average_precision":
            return f"{value:#.2g}"
        return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"

    if pd.isna(row[score]) or (score == "gain" and row.name == YARDSTICK):
        return "-"
    interval = f" [{number(row[f'{score}_lo'])}, {number(row[f'{score}_hi'])}]"
    return number(row[score]) + interval * (score in _WITH_INTERVAL)
