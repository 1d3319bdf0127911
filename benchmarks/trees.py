"""The peer of the remaining-life benchmarks: what a capable user would build with pandas and scikit-learn.

A quantile forest on each sensor's fast and slow moving averages, their difference and the change since new, with
the sensors standardised within operating regimes. Censored rows count through Kaplan-Meier within the leaves.
"""

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_array
from sklearn.cluster import KMeans
from sklearn.ensemble import ExtraTreesRegressor

from torchprog.curves import Curves
from torchprog.prognosis import Prognosis

ROWS = 20_000
STEPS = 400


class Trees:
    """Args: `regimes` is the number of operating regimes, which this user knows."""

    def __init__(self, seed=0, regimes=1):
        self.seed, self.regimes = seed, regimes

    def fit(self, fleet):
        if self.regimes > 1:
            self.clusters = KMeans(self.regimes, n_init=3, random_state=self.seed).fit(fleet.condition_values)
        by_regime = pd.DataFrame(fleet.values).groupby(self._regime(fleet))
        self.mean, self.scale = by_regime.mean().to_numpy(), by_regime.std().to_numpy()
        self.varies = (self.scale > 1e-6).all(0)
        self.readings = fleet.lengths.mean()
        rows = np.random.default_rng(self.seed).permutation(len(fleet.times))[:ROWS]
        owner, features = fleet.owner[rows], self._features(fleet)[rows]
        rul, failed = fleet.age[owner] - fleet.times[rows], fleet.failed[owner]
        leaf = max(5, len(rows) // len(fleet) // 10)
        self.forest = ExtraTreesRegressor(200, min_samples_leaf=leaf, max_features=0.33, random_state=self.seed)
        self.forest.set_params(n_jobs=torch.get_num_threads()).fit(features[failed], rul[failed])
        self.grid = np.linspace(0, 1.01 * rul.max(), STEPS)
        outcome = np.searchsorted(self.grid, rul).clip(1) + STEPS * ~failed
        members = self._leaves(features).T @ csr_array(
            (np.ones(len(rows)), (np.arange(len(rows)), outcome)), (len(rows), 2 * STEPS)
        )
        self.shares = members.multiply(1 / members.sum(1).clip(1)[:, None]).tocsr()
        return self

    def predict(self, fleet):
        latest = self._features(fleet)[fleet.offsets[1:] - 1]
        failures, censored = np.split((self._leaves(latest) @ self.shares).toarray(), 2, 1)
        at_risk = (failures + censored)[:, ::-1].cumsum(1)[:, ::-1]
        survival = torch.from_numpy((1 - failures / at_risk.clip(1e-12)).clip(0).cumprod(1))
        grid = torch.from_numpy(self.grid).expand(len(fleet), -1)
        return Prognosis(fleet.units, fleet.age, Curves(grid, survival[:, None]))

    def _regime(self, fleet):
        return self.clusters.predict(fleet.condition_values) if self.regimes > 1 else np.zeros(len(fleet.times), int)

    def _features(self, fleet):
        regime = self._regime(fleet)
        values = (fleet.values - self.mean[regime])[:, self.varies] / self.scale[regime][:, self.varies]
        return moving_averages(fleet, values, self.readings)

    def _leaves(self, features):
        sizes = np.array([tree.tree_.node_count for tree in self.forest.estimators_])
        nodes = self.forest.apply(features) + sizes.cumsum() - sizes
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        return csr_array((np.ones(nodes.size), nodes.ravel(), starts), (len(features), sizes.sum()))


def moving_averages(fleet, values, readings):
    """The features at every reading, for records of about so many `readings`."""
    by_unit = pd.DataFrame(values).groupby(fleet.owner)
    fast, slow = (by_unit.ewm(span=1 + share * readings).mean().to_numpy() for share in (0.06, 0.3))
    so_far = by_unit.expanding().mean().to_numpy()
    rank = by_unit.cumcount().to_numpy()
    new = so_far[np.arange(len(rank)) - (rank - int(0.1 * readings)).clip(0)]
    covariates = fleet.covariate_values[fleet.owner]
    return np.nan_to_num(np.column_stack([fleet.times, fast, slow, fast - slow, fast - new, covariates]))
