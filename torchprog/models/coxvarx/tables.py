"""Each stage's results as tables, in the user's names and units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet, Label
from torchprog.models.coxvarx.index import Panel
from torchprog.models.coxvarx.stages import Stages, Trace
from torchprog.preparation.schema import Schema
from torchprog.timeseries.similarity import last_steps


class Description(NamedTuple):
    """What a `CoxVARX` learned.

    Attributes:
        sensors: A row a sensor: the median unit's ADF p-value as read (`adf_p`), the `differences` taken, the
            causal graph's `outflow` and `inflow`, and whether it is `selected` for the VARX.
        components: A row a principal component: its `share` of the variance, then its loadings.
        cox: A row a variable: its hazard ratio, interval and test. A static covariate's are per unit of its own.
        links: A row an ordered pair of sensors: `source`, `target`, `strength`, `F`, `p`, and whether it is a `link`.
        varx: A row a training unit: the orders `p` and `q` of a VARX on its whole record, its spectral `radius`, and
            the `rmse` of its one-step fit to the index, also over the range of the index's changes (`nrmse`).
        log_likelihood: The Cox regression's log partial likelihood, less its penalty.
    """

    sensors: pd.DataFrame
    components: pd.DataFrame
    cox: pd.DataFrame
    links: pd.DataFrame
    varx: pd.DataFrame
    log_likelihood: float


class Explanation(NamedTuple):
    """How a `CoxVARX` came to one unit's prognosis, before calibration. Every `time` is an age of this unit.

    Attributes:
        unit: Its id.
        history: Its `index` and `reliability` so far.
        matches: A row a `match`: the `lag` by which it was older, its `distance`, `similarity` and `weight`, whether
            this unit has `outlived` the lag limit, whether it `failed`, its `threshold`, the VARX orders `p` and `q`,
            and the RUL by similarity alone (`rul_similarity`, a lower bound if the match did not fail) and by the VARX
            (`rul_varx`, infinite if it never gets there).
        records: Each match's own `index`, shifted by its lag.
        paths: This unit's forecast `index` under each match, its `deviation`, and the `reliability` along it,
            for as long as it stays between 0 and 1.
        conditions: A row a condition and time: `observed` and `fitted` values, then `forecast` and `deviation`.
    """

    unit: Label
    history: pd.DataFrame
    matches: pd.DataFrame
    records: pd.DataFrame
    paths: pd.DataFrame
    conditions: pd.DataFrame


def describe(
    stages: Stages, schema: Schema, differences: np.ndarray, adf_p: Floats, significance: float, pooling: float
) -> Description:
    names, graph, components = stages.grid.sensors, stages.graph, stages.index.components
    outflow, inflow = graph.flows(significance)
    selected = np.isin(np.arange(len(names)), stages.selected)
    sensors = pd.DataFrame(
        {"adf_p": adf_p[:, 0], "differences": differences, "outflow": outflow, "inflow": inflow, "selected": selected},
        pd.Index(names, name="sensor"),
    )
    cox, count = stages.index.cox, len(components.shares)
    loadings = pd.DataFrame(
        np.c_[components.shares, components.loadings.T],
        pd.Index(cox.names[:count], name="component"),
        ["share", *names, *schema.conditions.names][: 1 + len(components.centre)],
    )
    source, target = np.nonzero(~np.eye(len(names), dtype=bool))
    links = pd.DataFrame({"source": sensors.index[source], "target": sensors.index[target]})
    links = links.assign(
        **{name: part[source, target] for name, part in zip(("strength", "F", "p"), graph, strict=True)}
    )
    return Description(
        sensors,
        loadings,
        cox.rescaled([1.0] * count + schema.covariates.scale).summary(),
        links.assign(link=links["p"] < significance),
        _varx_fits(stages, pooling),
        cox.log_likelihood - cox.penalty,
    )


def prepared(stages: Stages, schema: Schema, fleet: Fleet) -> pd.DataFrame:
    panel, components = stages.grid.apply(fleet), stages.index.components
    known = np.isfinite(panel.smooth[..., 0])
    rows = panel.smooth[known]
    return pd.DataFrame(
        np.hstack([rows, components.apply(rows[:, : len(components.centre)])]),
        pd.MultiIndex.from_frame(_rows(stages, schema, fleet, panel)),
        [*stages.grid.sensors, *schema.conditions.names, *stages.index.cox.names[: len(components.shares)]],
    )


def histories(stages: Stages, schema: Schema, fleet: Fleet) -> pd.DataFrame:
    panel = stages.grid.apply(fleet)
    index = stages.index(panel.smooth, fleet.covariate_values)
    reliability = stages.index.reliability(index, panel.dropped[:, None] + np.arange(index.shape[1]))
    known = np.isfinite(index)
    return _rows(stages, schema, fleet, panel).assign(index=index[known], reliability=reliability[known])


def explain(stages: Stages, schema: Schema, fleet: Fleet, trace: Trace, relaxation: float) -> Explanation:
    """Lay out the trace of a fleet of one unit."""
    step, library, digits = stages.grid.step * schema.time_scale, stages.library, _digits(stages, schema)
    history = histories(stages, schema, fleet).drop(columns="unit")
    found = np.isfinite(trace.matches.distance[0])
    record, matched, distance, outlived = (part[0, found] for part in trace.matches)
    mean, deviation, threshold, orders = (part[0, found] for part in trace.paths)
    now, silence = trace.panel.dropped[0] + last_steps(trace.indices)[0], trace.panel.silence[0] * schema.time_scale
    names, own = pd.Index([library.units[position] for position in record], name="match"), library.index[record]
    matches = {
        "lag": (matched - now) * step,
        "distance": distance,
        "similarity": trace.matches.similarity(relaxation)[0, found],
        "weight": trace.matches.weights(relaxation)[0, found],
        "outlived": outlived,
        "failed": library.failed[record],
        "threshold": threshold,
        "p": orders[:, 0],
        "q": orders[:, 1],
        "rul_similarity": ((last_steps(own) - matched) * step - silence).clip(0),
        "rul_varx": (trace.paths.crossing()[0, found] * step - silence).clip(0),
    }
    ahead = now + np.arange(mean.shape[1])
    future = stages.index.reliability(np.where(ahead > now, mean, np.nan), ahead) * history["reliability"].iloc[-1]
    records = _long(names, (np.arange(own.shape[1]) + 1 + (now - matched)[:, None]) * step, index=own).dropna()
    paths = _long(names, (ahead + 1) * step, index=mean, deviation=deviation, reliability=future)
    paths = paths[np.logical_and.accumulate((mean >= 0) & (mean <= 1), 1).ravel()].reset_index(drop=True)
    return Explanation(
        fleet.units[0],
        history,
        pd.DataFrame(matches, names).round(dict.fromkeys(("lag", "rul_similarity", "rul_varx"), digits)),
        *(table.round({"time": digits}) for table in (records, paths, _conditions(stages, schema, trace))),
    )


def _conditions(stages: Stages, schema: Schema, trace: Trace) -> pd.DataFrame:
    first, known = len(stages.grid.sensors), np.isfinite(trace.indices[0])
    low, span = (part[first:, None] for part in stages.grid.scaling)
    centre, scale = np.array([schema.conditions.mean, schema.conditions.scale])[..., None]
    offset, gain = centre + low * scale, span * scale
    names, step = pd.Index(schema.conditions.names, name="condition"), stages.grid.step * schema.time_scale
    times = (trace.panel.dropped[0] + np.flatnonzero(known) + 1) * step
    observed, fitted = (
        offset + gain * part[0, known].T for part in (trace.panel.raw[..., first:], trace.outlook.fitted)
    )
    future = _long(
        names,
        times[-1] + step * (1 + np.arange(stages.grid.horizon)),
        forecast=offset + gain * trace.outlook.mean[0].T,
        deviation=gain * trace.outlook.deviation[0].T,
    )
    return pd.concat([_long(names, times, observed=observed, fitted=fitted), future], ignore_index=True)


def _varx_fits(stages: Stages, pooling: float) -> pd.DataFrame:
    library, parts = stages.library, []
    for records in np.array_split(np.arange(len(library.units)), len(library.units) // 128 + 1):
        model, rows = library.models(records, np.zeros_like(records), pooling)
        errors = pd.DataFrame(model.residuals(rows)[..., 0])
        changes = pd.DataFrame(rows[..., -library.levels.shape[2]]).where(errors.notna())
        rmse = (errors**2).mean(axis=1) ** 0.5
        columns = {"p": model.orders[:, 0], "q": model.orders[:, 1], "radius": model.radius(), "rmse": rmse}
        parts.append(pd.DataFrame(columns | {"nrmse": rmse / (changes.max(axis=1) - changes.min(axis=1))}))
    return pd.concat(parts).set_axis(pd.Index(library.units, name="unit"))


def _rows(stages: Stages, schema: Schema, fleet: Fleet, panel: Panel) -> pd.DataFrame:
    """The unit and the time of each known step."""
    unit, step = np.nonzero(np.isfinite(panel.smooth[..., 0]))
    times = (panel.dropped[unit] + step + 1) * stages.grid.step * schema.time_scale
    return pd.DataFrame({"unit": pd.Index(fleet.units)[unit], "time": times.round(_digits(stages, schema))})


def _long(names: pd.Index, times: Floats, **columns: Floats) -> pd.DataFrame:
    """Stack arrays of shape (names, times)."""
    shape = next(iter(columns.values())).shape
    table = {names.name: names.repeat(shape[1]), "time": np.broadcast_to(times, shape).ravel()}
    return pd.DataFrame(table | {name: part.ravel() for name, part in columns.items()})


def _digits(stages: Stages, schema: Schema) -> int:
    """Enough decimals for a time, and few enough to hide the rounding of the standard form."""
    return 3 - int(np.floor(np.log10(stages.grid.step * schema.time_scale * 1.001)))
