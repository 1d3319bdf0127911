"""How far a plan can be trusted, from units that the model had not seen."""

import math
from typing import Any

import numpy as np

from torchprog.calibration.heldout import FAILURES_TO_TELL
from torchprog.calibration.track import Track
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError
from torchprog.evaluation.backtest import Protocol
from torchprog.evaluation.compare import YARDSTICK, compare
from torchprog.models.base import Model
from torchprog.planning.replay import Replay, cross_validated_track, replay
from torchprog.planning.terms import by_unit, failure_costs
from torchprog.planning.timing import Interval
from torchprog.prognosis import Prognosis

_TYPICAL_UNITS = 32


def track_record(model: Model, history: Fleet | None, window: float, seed: int) -> dict[str, Any] | None:
    """Cross-validated on `history`, or else what the model measured of itself in training, if it did."""
    return _own_record(model) if history is None else _cross_validated(model, history, window, seed)


def doubts(model: Model, record: dict[str, Any] | None) -> list[str]:
    """What a planner must know before anything else."""
    held_out = getattr(model, "calibration", None)
    failures = record["failures"] if record else held_out.failures if held_out else None
    if failures == 0:
        return ["No unit has failed yet, so this plan rests on the way to the limit, and has not been tried on any."]
    if failures is not None and failures < FAILURES_TO_TELL:
        return [f"With {failures} failure{'s' * (failures > 1)}, there are too few to tell how good this plan is."]
    if record and model.schema.sensors.names and (record["gain_low"] <= 0 or record["gain"] < 0.02):
        return ["The sensors add nothing beyond age that chance could not explain. A fixed interval would do as well."]
    return []


def replayed(
    model: Model, prognosis: Prognosis, terms: dict[str, Any], history: Fleet | None, seed: int
) -> Replay | None:
    """The plan on held-out units, at the fleet's mean costs."""
    rows = getattr(getattr(model, "calibration", None), "track", None)
    track = Track.from_rows(rows, model.schema.time_scale) if rows else None
    if history is not None:
        track = cross_validated_track(model, history, terms["window"], seed)
    if track is None or not track.failed.any():
        return None
    some = prognosis.select(np.linspace(0, len(prognosis) - 1, min(len(prognosis), _TYPICAL_UNITS)).astype(int))
    planned, costs = by_unit(terms["planned_cost"], "planned cost", some), failure_costs(terms["unplanned_cost"], some)
    means = planned.mean(), (costs * some.mode_probs).sum(1).mean(), Interval.of(some, planned, costs).rate.mean()
    return replay(track, float(means[0]), float(means[1]), float(means[2]), terms["window"])


def _own_record(model: Model) -> dict[str, Any] | None:
    held_out = getattr(model, "calibration", None)
    if held_out is None or math.isnan(held_out.coverage):
        return None
    rows = [(type(model).__name__, held_out.coverage, 1 - held_out.gain), (YARDSTICK, held_out.age_only_coverage, 1.0)]
    gains = {"gain": held_out.gain, "gain_low": held_out.gain_low}
    return {"rows": rows, "failures": held_out.failures, "figure": None, "risks": None} | gains


def _cross_validated(model: Model, history: Fleet, window: float, seed: int) -> dict[str, Any]:
    followed = any(window <= each.truth.follow_up for each in Protocol(history, seed=seed).landmarks)
    comparison = compare([type(model)(**model.options())], history, seed=seed, window=window if followed else None)
    for reason in comparison.failures.values():
        raise DataError(f"The model cannot be cross-validated on these units. {reason}")
    table = comparison.table()
    rows = [(name, row.get("coverage", math.nan), 1 - row["gain"]) for name, row in table.iterrows()]
    own, risks = comparison.backtests[type(model).__name__], None
    if "risk" in own.predictions:
        ranking = table.reindex(columns=["auc", "average_precision"]).itertuples()
        risks = {"ranking": list(ranking), "bands": own.risk_table().to_dict("records")}
        risks["guess"] = table.observed_risk[YARDSTICK]
    failures = int(history.weight @ history.failed)
    gains = {"gain": table.gain[type(model).__name__], "gain_low": table.gain_lo[type(model).__name__]}
    return gains | {"rows": rows, "failures": failures, "figure": comparison.plots()["calibration"], "risks": risks}
