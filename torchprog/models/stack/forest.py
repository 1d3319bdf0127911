"""A quantile forest (Meinshausen, 2006) for censored remaining lives."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.cores import in_parallel, pieces
from torchprog.models.stack.examples import Examples
from torchprog.models.stack.folded import FOLDS, GRID
from torchprog.models.stack.history import View
from torchprog.models.stack.learner import HistoryLearner

if TYPE_CHECKING:
    import lightning as L

_TREES = 20  # In each fold.
_TO_SPLIT = (2000, 0.25)  # The least number and share of its examples that set a tree's splits. All fill its leaves.
_PIECE = 1280  # Rows that one core walks at a time.
_PRIOR_SHARE = 0.002  # Of the weight at risk, given to the hazard from age alone, which carries on where examples end.
_LEAF = (8, 25)  # Examples of average weight in a leaf: one in 250, or a third of a unit's, within these bounds.


class Forest(HistoryLearner):
    """Extremely randomised trees find the examples that resemble a unit, and Kaplan-Meier on those is its prognosis.

    Args:
        seed: Makes the fit repeatable.
    """

    def _fit_folds(self, examples: Examples, trainer: "L.Trainer | None") -> dict[str, Tensor]:
        from sklearn.tree import ExtraTreeRegressor

        (target, weight), features = self._targets(examples), examples.view.features
        step = np.searchsorted(self._history.grid.numpy(), examples.rul).clip(1, GRID - 1)
        outcome, count = np.where(examples.failed, step, GRID + step), len(target)
        leaf_size = np.clip(max(count / 250, count / len(np.unique(examples.unit)) / 3), *_LEAF)
        columns = [np.asfortranarray(each) for each in features]

        def grow(number: int) -> tuple[Any, Integers, Integers]:
            """A tree's nodes, and its fold's examples with the leaf of each."""
            fold, random = number // _TREES, np.random.default_rng([self.seed, 9, number])
            rows = np.flatnonzero(examples.usable[fold])
            chosen = np.zeros(count)
            chosen[random.permutation(rows)[: max(_TO_SPLIT[0], round(_TO_SPLIT[1] * len(rows)))]] = 1
            tree = ExtraTreeRegressor(
                min_samples_leaf=round(4 * chosen.sum() / len(rows)),
                min_weight_fraction_leaf=min(0.05, leaf_size / len(rows)),
                max_features=0.33,
                random_state=random.integers(2**31),
            ).fit(columns[fold], target, weight * chosen, check_input=False)
            return tree.tree_, rows, tree.apply(features[fold], check_input=False)[rows]

        parts: dict[str, list] = {name: [] for name in ("root", "feature", "threshold", "child", "size", "outcome")}
        first = 0
        for nodes, rows, leaf in in_parallel(grow, range(FOLDS * _TREES)):
            # A leaf is its own child, which is how a walk knows that it has ended.
            child = np.column_stack([nodes.children_left, nodes.children_right])
            parts["child"].append(first + np.where(child < 0, np.arange(len(child))[:, None], child))
            parts["root"].append([first])
            parts["feature"].append(nodes.feature.clip(0))
            parts["threshold"].append(nodes.threshold)
            parts["size"].append(np.bincount(leaf, minlength=len(child)))
            parts["outcome"].append(outcome[rows][np.argsort(leaf.astype(np.uint16), kind="stable")])
            first += len(child)
        kinds = {"threshold": torch.float32, "outcome": torch.int16}
        return {
            name: torch.from_numpy(np.concatenate(each)).to(kinds.get(name, torch.int32))
            for name, each in parts.items()
        }

    def _targets(self, examples: Examples) -> tuple[Floats, Floats]:
        """What the trees split on, and its weight.

        The root of RUL evens out its spread over life. A censored example gives the expected value from age alone,
        and counts as far as it has outlived what that expected. Far from failure a unit's examples repeat each other,
        so they weigh less, and a leaf there must hold more of them.
        """
        target, weight, censored = np.sqrt(examples.rul), np.ones(len(examples.rul)), ~examples.failed
        if censored.any():
            ages, which = np.unique((examples.age[censored] * 97.3).round() / 97.3, return_inverse=True)
            grid, mass = self._history.grid.numpy(), -np.diff(self._history.by_age(ages).numpy(), append=0)
            step = np.searchsorted(grid, examples.rul[censored]).clip(max=GRID - 1)
            beyond, total = (each[:, ::-1].cumsum(1)[:, ::-1][which, step] for each in (mass, mass * np.sqrt(grid)))
            target[censored], weight[censored] = (
                np.maximum(target[censored], total / beyond.clip(1e-300)),
                1.05 - beyond,
            )
        return target, weight / (target**2 + 0.1)

    def _leaves(self, features: np.ndarray, fold: Integers, row: Integers) -> Integers:
        """Where each row ends in the trees of its fold, shape (rows, trees)."""
        root, feature, threshold, child = (
            self._learned[key].numpy() for key in ("root", "feature", "threshold", "child")
        )
        starts = (fold * features.shape[1] + row) * features.shape[2]

        def walk(rows: slice) -> Integers:
            node = root.reshape(FOLDS, -1)[fold[rows]].astype(np.intp)
            flat, moving, first = node.ravel(), np.arange(node.size), starts[rows].repeat(node.shape[1])
            while len(moving):
                at = flat[moving]
                right = features.take(first[moving] + feature.take(at)) > threshold.take(at)
                flat[moving] = after = child.take(2 * at + right)
                moving = moving[after != at]
            return node

        return np.concatenate(in_parallel(walk, pieces(len(row), _PIECE)))

    def _survival(self, view: View, prior: Tensor, share: Floats) -> Tensor:
        size, outcome = self._learned["size"].numpy(), self._learned["outcome"].numpy()
        fold, row = np.nonzero(share)
        node = self._leaves(view.features, fold, row)
        weight, trees = share[fold, row, None] / size[node], node.shape[1]
        leaves = csr_array((weight.ravel() / trees, (row.repeat(trees), node.ravel())), (len(prior), len(size)))
        members = csr_array((np.ones(len(outcome)), outcome, np.append(0, size.cumsum())), (len(size), 2 * GRID))
        counts = in_parallel(lambda rows: (leaves[rows] @ members).toarray(), pieces(len(prior), _PIECE // FOLDS))
        failures, censored = torch.from_numpy(np.concatenate(counts)).split(GRID, 1)
        at_risk = (failures + censored).flip(1).cumsum(1).flip(1) - censored / 2
        prior_hazard = 1 - prior[:, 1:] / prior[:, :-1].clamp_min(1e-300)
        hazard = (failures[:, 1:] + _PRIOR_SHARE * prior_hazard) / (at_risk[:, 1:] + _PRIOR_SHARE)
        return torch.cat([prior[:, :1], (1 - hazard).clamp(0, 1).cumprod(1)], 1)
