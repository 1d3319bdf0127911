"""Learning how the operating conditions set a sensor's level and gain."""

from dataclasses import dataclass

import numpy as np

from torchprog.arrays import Floats, Integers
from torchprog.preparation.conditions.detrending import Regression, Stretches
from torchprog.preparation.conditions.regimes import Regimes

_LEAST_GAIN = 0.2


@dataclass(frozen=True)
class SensorEffect:
    """What the conditions do to one sensor.

    Attributes:
        reference: Its mean in training.
        level: Coefficients of the basis, the constant first. Empty if the conditions explain the whole sensor.
        gain: The same, for the basis' first functions only.
        precision: Of x in each regime, with a mean of about one. Empty where the regimes are alike in that.
        needs: The conditions without which a reading cannot be corrected.
        limit: A larger distance from `reference` shows that a condition which was carried forward had changed.
        by_regime: Whether the correction holds only within the known regimes.
    """

    reference: float
    level: list[float]
    gain: list[float]
    precision: list[float]
    needs: list[int]
    limit: float
    by_regime: bool

    def invert(self, values: Floats, basis: Floats) -> Floats:
        """The distance from `reference` at average conditions, for a basis of shape (readings, functions)."""
        if not self.level:
            return 0 * values
        gain = self.gain[0] + basis[:, : len(self.gain) - 1] @ self.gain[1:]
        return (values - self.level[0] - basis @ self.level[1:]) / _bounded(gain)


def learn_effects(
    regimes: Regimes, conditions: Floats, values: Floats, stretches: Stretches
) -> list[SensorEffect | None]:
    """Fit levels and gains in turn, for sensors of shape (readings, sensors) with no empty cell."""
    blocks, regime = regimes.blocks(conditions), regimes.assign(conditions)
    basis, mean, scale = np.hstack(blocks), values.mean(0), values.std(0).clip(1e-300)
    block = np.repeat(np.arange(len(blocks)), [each.shape[1] for each in blocks])
    sets = ([0], [1], [0, 1], [1, 2], [0, 1, 2, 3], [0, 1, 2, 3, 4]) if regimes.stepped else ([0], [0, 3], [0, 3, 4])
    candidates = [np.flatnonzero(np.isin(block, each)) for each in sets]
    centre = basis.mean(0)
    design, y = basis - centre, (values - mean) / scale
    simple = design[:, block <= 1]
    steadied = np.hstack(regimes.blocks(stretches.steadied(conditions)))
    levels, swings = Regression(stretches, design, candidates, steadied), stretches.fast(steadied[:, block <= 1])
    level = levels.solve(y)
    affected, gain = np.asarray(level.any(0)), np.zeros((simple.shape[1], y.shape[1]))
    for _ in range(3):
        rest = y - design @ level
        wear = stretches.slow(rest / _bounded(1 + simple @ gain))
        for j in np.flatnonzero(rest.std(0) > 1e-5).tolist():
            options = [each for each in candidates if block[each].max() <= 1]
            size = rest[:, j].std()
            gains = Regression(stretches, swings * wear[:, [j]] / size, options)
            gain[:, j] = gains.solve(rest[:, [j]] / size)[:, 0]
        if not gain.any():
            break
        level = levels.solve(y - simple @ gain * wear)
    x = (y - design @ level) / _bounded(1 + simple @ gain)
    wear, spread = stretches.slow(x), x.std(0)

    needs = np.zeros((conditions.shape[1], y.shape[1]), dtype=bool)
    for k in range(len(needs)):
        moved, columns = conditions.copy(), regimes.stepped if k in regimes.stepped else [k]
        moved[:, columns] = np.random.default_rng(0).permutation(conditions[:, columns])
        needs[k] = ((np.hstack(regimes.blocks(moved)) - basis) @ level).std(0) > 0.3 * spread

    counts = np.bincount(regime, minlength=len(regimes)).clip(1)
    effects: list[SensorEffect | None] = []
    for j in range(y.shape[1]):
        if not (level[:, j].any() or gain[:, j].any()):
            effects.append(None)
        elif affected[j] and (spread[j] <= 1e-5 or _only_flickers(y[:, j], regime, stretches)):
            effects.append(SensorEffect(float(mean[j]), [], [], [], [], 0.0, by_regime=False))
        else:
            noise = np.bincount(regime, (x[:, j] - wear[:, j]) ** 2, len(regimes)) / counts
            precision = (noise[regime].mean() / noise.clip(1e-300)).clip(0.05, 4)
            effects.append(
                SensorEffect(
                    reference=float(mean[j]),
                    level=[float(mean[j] - scale[j] * centre @ level[:, j]), *(scale[j] * level[:, j]).tolist()],
                    gain=[float(1 - centre[block <= 1] @ gain[:, j]), *gain[:, j].tolist()],
                    precision=precision.tolist() if precision[regime].std() > 0.25 else [],
                    needs=np.flatnonzero(needs[:, j]).tolist(),
                    limit=float(1.5 * scale[j] * np.quantile(np.abs(x[:, j]), 0.999)),
                    by_regime=bool(level[block == 1, j].any() or gain[block[block <= 1] == 1, j].any()),
                )
            )
    return effects


def _only_flickers(values: Floats, regime: Integers, stretches: Stretches) -> bool:
    """Whether a sensor keeps one value a regime, but for flips of its last digit that show no trend."""
    off = values.copy()
    for k in np.unique(regime):
        off[regime == k] -= np.quantile(values[regime == k], 0.5, method="lower")
    if (np.abs(off) > 1e-9).mean() > 0.1:
        return False
    off -= (np.bincount(regime, off) / np.bincount(regime).clip(1))[regime]
    return bool(off @ stretches.slow(off[:, None])[:, 0] <= 0.1 * off @ off + 1e-18)


def _bounded(gain: Floats) -> Floats:
    """Where a sensor hardly responds, dividing by its gain would only blow up its noise."""
    return np.where(gain < -_LEAST_GAIN, gain, gain.clip(_LEAST_GAIN))
