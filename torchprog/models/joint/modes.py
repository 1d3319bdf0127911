"""Finding failure modes that are not labelled, from how the failed units' sensors moved."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.data.fleet import UNLABELLED, Fleet, Label
from torchprog.errors import DataError, OptionError
from torchprog.models.base import check_count
from torchprog.preparation.schema import Schema
from torchprog.prognosis import ANY_MODE
from torchprog.training.batches import sample_units
from torchprog.training.stream import TrainingFleet
from torchprog.training.threads import one_thread

Modes = int | Literal["auto"]

_MOST_MODES = 6
_LEAST_UNITS = 4  # In a mode that no label vouches for.
_SEPARATION = 4.4  # Between any two modes, in standard deviations. Halving a normal gives 2.7, a uniform 3.5.
_PHASES = np.array([0.2, 0.45, 0.7, 0.88])  # Cut a life into the parts whose mean readings make its signature.


class Assignment(NamedTuple):
    """The modes of a training fleet.

    Attributes:
        labels: The user's labels, then "mode_1", "mode_2", ... for those found, the commonest first.
        fleet: The fleet with those as its modes. Units that had no label still have none.
        guess: Each unit's probability of each mode, to start a fit from, shape (units, modes).
        profile: For `describe_modes`, as plain data.
    """

    labels: tuple[Label, ...]
    fleet: TrainingFleet
    guess: Floats
    profile: dict[str, Any]


def check_modes(modes: Any) -> None:
    if modes != "auto":
        check_count('modes, if not "auto",', modes)


@one_thread()
def assign_modes(fleet: TrainingFleet, modes: Modes, seed: int) -> Assignment:
    """Count and name the modes of a standardised fleet, and guess those of its unlabelled failures.

    Each labelled mode is kept. With "auto", the unlabelled failures add a mode for each group that stands well
    apart and holds no labelled unit.
    """
    used = np.unique(fleet.mode[fleet.mode != UNLABELLED])
    labels = [fleet.modes[code] for code in used]
    codes = np.where(fleet.mode == UNLABELLED, UNLABELLED, np.searchsorted(used, fleet.mode))
    chosen = _sample_of(fleet.failed, seed)
    failures, given = fleet.select(chosen), codes[chosen]
    phases = phase_means(failures)
    if modes != "auto" and not len(labels) <= modes <= len(labels) + max((given == UNLABELLED).sum(), not labels):
        raise OptionError(
            f"modes={modes} does not fit a fleet with the labelled modes {labels} and "
            f'{(given == UNLABELLED).sum()} unlabelled failures. Use modes="auto".'
        )
    groups = given
    if (given == UNLABELLED).any():
        points = _signatures(phases, fleet.age[chosen])
        whole = _watched_throughout(failures)
        if modes == "auto" and not whole.all():
            clusters = _cluster_whole_records(phases, failures.age, whole, seed)
        else:
            clusters = _cluster(points, modes, seed)
        groups = _anchor(points, clusters, given, len(labels), modes)

    count = max(groups.max() + 1, len(labels)) if modes == "auto" else modes
    names = (name for number in range(1, 2 * count + 1) if (name := f"mode_{number}") not in labels)
    labels += [ANY_MODE if count == 1 else next(names) for _ in range(count - len(labels))]
    return _assignment(replace(fleet, modes=tuple(labels), mode=codes), chosen, groups, phases)


def keep_modes(
    fleet: TrainingFleet, labels: tuple[Label, ...], classify: Callable[[Fleet], Integers], seed: int
) -> Assignment:
    """Hold a fleet to the modes of an earlier fit, whose `classify` guesses those of the unlabelled failures."""
    used = [fleet.modes[code] for code in np.unique(fleet.mode[fleet.mode != UNLABELLED])]
    if new := [label for label in used if label not in labels]:
        raise DataError(f"The modes {new} are new to this model, which has {list(labels)}. Use fit, to start afresh.")
    codes = np.array([*(labels.index(label) if label in labels else UNLABELLED for label in fleet.modes), UNLABELLED])
    fleet, chosen = replace(fleet, modes=labels, mode=codes[fleet.mode]), _sample_of(fleet.failed, seed)
    failures = fleet.select(chosen)
    groups = failures.mode.copy()
    if (unknown := groups == UNLABELLED).any():
        groups[unknown] = classify(failures.select(unknown))
    return _assignment(fleet, chosen, groups, phase_means(failures))


def _sample_of(mask: np.ndarray, seed: int) -> Integers:
    return np.flatnonzero(mask)[sample_units(mask[mask], seed)]


def _assignment(fleet: TrainingFleet, chosen: Integers, groups: Integers, phases: Floats) -> Assignment:
    start, count = fleet.mode.copy(), len(fleet.modes)
    start[chosen] = groups
    guess = np.where((start == UNLABELLED)[:, None], 1 / count, np.eye(count)[start])
    members = [groups == mode for mode in range(count)]
    profile = {
        "failures": [round(member.sum() * fleet.failed.sum() / len(chosen)) for member in members],
        "life": [np.quantile(fleet.age[chosen][m], [0.05, 0.5, 0.95]).tolist() if m.any() else None for m in members],
        "change": [(phases[m, -1] - phases[m, 0]).mean(0).tolist() if m.any() else None for m in members],
    }
    return Assignment(fleet.modes, fleet, guess, profile)


def split_modes(fleet: TrainingFleet, guess: Floats, variants: int, seed: int) -> Floats:
    """Divide each mode's failures into groups of like units, to start a mixture. Shape (units, modes, variants)."""
    from sklearn.cluster import KMeans

    split = np.repeat(guess[..., None] / variants, variants, -1)
    for mode in range(guess.shape[1] if variants > 1 else 0):
        own = _sample_of(fleet.failed & (guess[:, mode] == 1), seed)
        if len(own) >= variants:
            points = _signatures(phase_means(fleet.select(own)), fleet.age[own])
            with warnings.catch_warnings(action="ignore"):  # Of duplicate points.
                split[own, mode] = np.eye(variants)[KMeans(variants, n_init=5, random_state=seed).fit_predict(points)]
    return split


def describe_modes(profile: dict[str, Any], labels: tuple[Label, ...], schema: Schema) -> pd.DataFrame:
    """A table of the modes, in the user's names and units."""
    rows, sensors = [], schema.sensors
    for failures, life, change in zip(profile["failures"], profile["life"], profile["change"], strict=True):
        row: dict[str, Any] = {"failures": failures}
        if life is not None:
            strongest = [j for j in np.argsort(-np.abs(change))[:5] if abs(change[j]) > 0.5]
            row |= dict(zip(("life_q05", "life_q50", "life_q95"), np.multiply(life, schema.time_scale), strict=True))
            row["marks"] = ", ".join(f"{sensors.names[j]} {'up' if change[j] > 0 else 'down'}" for j in strongest)
            row |= {
                f"change_{name}": step * scale
                for name, step, scale in zip(sensors.names, change, sensors.scale, strict=True)
            }
        rows.append(row)
    return pd.DataFrame(rows, index=pd.Index(labels, name="mode"))


def phase_means(fleet: Fleet) -> Floats:
    """Mean readings in each phase of life, shape (units, phases, sensors). Gaps take a neighbour's value, or zero."""
    owner, count = fleet.owner, len(_PHASES) + 1
    cell = owner * count + np.searchsorted(_PHASES, fleet.times / fleet.age[owner].clip(1e-12))
    means = pd.DataFrame(fleet.values).groupby(cell).mean().reindex(range(len(fleet) * count)).to_numpy()
    by_phase = pd.DataFrame(np.moveaxis(means.reshape(len(fleet), count, -1), 1, 0).reshape(count, -1))
    return np.moveaxis(by_phase.ffill().bfill().fillna(0).to_numpy().reshape(count, len(fleet), -1), 0, 1)


def _signatures(phases: Floats, life: Floats) -> Floats:
    """The leading principal components of each unit's changes since new, its level when new, and its lifetime."""
    changes = (phases[:, 1:] - phases[:, :1]).reshape(len(life), -1)
    points = np.column_stack([changes, 0.5 * phases[:, 0], np.log(life.clip(1e-6))])
    left, size, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    return (left * size)[:, : np.clip(len(life) // 8, 2, _MOST_MODES)]


def _watched_throughout(fleet: Fleet) -> Mask:
    """Whether each unit was read both early and late in its life."""
    owner, read = fleet.owner, ~np.isnan(fleet.values).all(1)
    phase = np.searchsorted(_PHASES, fleet.times / fleet.age[owner].clip(1e-12))
    early, late = (np.bincount(owner[read & each], minlength=len(fleet)) for each in (phase == 0, phase >= 3))
    return (early > 0) & (late > 0)


def _cluster_whole_records(phases: Floats, life: Floats, whole: Mask, seed: int) -> Integers:
    """Parts of lives differ by when they were watched, so they found no mode, and join the one that ends most alike."""
    if whole.sum() < 2 * _LEAST_UNITS:
        return np.zeros(len(life), np.int64)
    found = _cluster(_signatures(phases[whole], life[whole]), "auto", seed)
    centres = np.stack([phases[whole][found == each, -1].mean(0) for each in range(found.max() + 1)])
    clusters = np.linalg.norm(phases[:, -1, None] - centres, axis=-1).argmin(1)
    clusters[whole] = found
    return clusters


def _cluster(points: Floats, modes: Modes, seed: int) -> Integers:
    """Split into `modes` groups, or into the most groups that are all large enough and well apart."""
    from sklearn.cluster import KMeans
    from sklearn.mixture import GaussianMixture

    best = np.zeros(len(points), dtype=np.int64)
    most = min(_MOST_MODES, len(points) // _LEAST_UNITS)
    with warnings.catch_warnings(action="ignore"):  # Of duplicate points and slow mixtures, which the checks judge.
        for count in range(2, most + 1) if modes == "auto" else [min(modes, len(points))]:
            if count == 1:
                break
            groups = KMeans(count, n_init=10, random_state=seed).fit_predict(points)
            mixture = GaussianMixture(count, covariance_type="tied", n_init=3, random_state=seed, reg_covar=1e-3)
            splits = [(_separation(points, split, count), split) for split in (groups, mixture.fit_predict(points))]
            separation, groups = max(splits, key=lambda split: split[0])
            if modes != "auto" or separation > _SEPARATION:
                best = groups
    return best


def _separation(points: Floats, groups: Integers, count: int) -> float:
    """The distance of the closest two groups along their discriminant, in their pooled standard deviation."""
    if np.bincount(groups, minlength=count).min() < max(_LEAST_UNITS, 0.02 * len(points)):
        return 0.0
    members = [points[groups == group] for group in range(count)]
    distances = []
    for index, one in enumerate(members):
        for other in members[:index]:
            within = (np.cov(one.T) + np.cov(other.T)) / 2
            ridge = (np.trace(within) / (len(one) + len(other)) + 1e-9) * np.eye(len(within))
            gap = one.mean(0) - other.mean(0)
            # A few points in several dimensions fall apart by chance.
            chance = 1 + 2 / min(len(one), len(other))
            distances.append(np.sqrt(gap @ np.linalg.solve(within + ridge, gap)) / chance)
    return float(min(distances))


def _anchor(points: Floats, clusters: Integers, given: Integers, labelled: int, modes: Modes) -> Integers:
    """Give each unlabelled unit the nearest label within its cluster, or a new mode where the cluster has none."""
    from scipy.optimize import linear_sum_assignment

    known = given != UNLABELLED
    votes = np.zeros((clusters.max() + 1, labelled))
    np.add.at(votes, (clusters[known], given[known]), 1)
    if modes != "auto":
        matched = np.zeros_like(votes)
        matched[linear_sum_assignment(votes, maximize=True)] = 1
        votes = matched
    groups, new = given.copy(), labelled
    for cluster in np.argsort(-np.bincount(clusters), kind="stable"):
        free, options = (clusters == cluster) & ~known, np.flatnonzero(votes[cluster])
        if not len(options):
            groups[free], new = new, new + 1
        elif len(options) == 1:
            groups[free] = options[0]
        else:
            centres = np.stack([points[given == option].mean(0) for option in options])
            groups[free] = options[np.linalg.norm(points[free, None] - centres, axis=-1).argmin(1)]
    return groups
