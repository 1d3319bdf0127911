"""How many parts a window needs."""

import numpy as np
import pandas as pd
from scipy.stats import binom

from torchprog.arrays import Floats
from torchprog.data.fleet import Label

ALL = "all"


def count_spares(
    chances: dict[str, Floats], count: Floats, modes: list[Label], parts: np.ndarray | None, level: float
) -> pd.DataFrame:
    """A row for each kind of part, or else for each mode, and one for all. `chances` have the shape (units, modes)."""
    everyone, every_mode = np.ones(len(count), bool), modes[0] if len(modes) == 1 else ALL
    rows: list[tuple[dict[str, Label], np.ndarray, slice]]
    if parts is None:
        rows = [({"mode": mode}, everyone, slice(k, k + 1)) for k, mode in enumerate(modes) if len(modes) > 1]
        rows.append(({"mode": every_mode}, everyone, slice(None)))
    else:
        kinds = {str(part): parts == part for part in dict.fromkeys(parts)}
        pairs = [*kinds.items(), *([] if len(kinds) == 1 else [(ALL, everyone)])]
        rows = [({"component": part, "mode": every_mode}, own, slice(None)) for part, own in pairs]
    table = []
    for labels, units, columns in rows:
        row: dict[str, object] = dict(labels)
        for name, by_mode in chances.items():
            chance, copies = by_mode[units, columns].sum(1).clip(0, 1), count[units]
            below = count_distribution(chance, copies).cumsum()
            low, high = np.searchsorted(below, [(1 - level) / 2, (1 + level) / 2]).clip(max=len(below) - 1)
            row |= {name: chance @ copies, f"{name}_lo": low, f"{name}_hi": high}
        table.append(row)
    return pd.DataFrame(table)


def count_distribution(chances: Floats, copies: Floats | None = None) -> Floats:
    """The distribution of the number of independent events that happen, each of which may have several `copies`."""
    if copies is not None and (copies > 1).any():
        distinct, index = np.unique(chances, return_inverse=True)
        total = np.ones(1)
        for chance, tries in zip(distinct, np.bincount(index, copies), strict=True):
            term = binom.pmf(np.arange(binom.isf(1e-12, tries, chance) + 1), tries, chance)
            size = len(total) + len(term) - 1
            total = np.fft.irfft(np.fft.rfft(total, size) * np.fft.rfft(term, size), size)
        return total.clip(0)
    terms = np.column_stack([1 - chances, chances]) if len(chances) else np.ones((1, 1))
    while len(terms) > 1:
        if len(terms) % 2:
            terms = np.vstack([terms, np.eye(1, terms.shape[1])])
        size = 2 * terms.shape[1] - 1
        spectra = np.fft.rfft(terms, size)
        terms = np.fft.irfft(spectra[::2] * spectra[1::2], size)
    return terms[0, : len(chances) + 1].clip(0)
