"""A chiller's units of measure, and the checks that catch a wrong one."""

import warnings
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from torchprog.arrays import Floats
from torchprog.errors import DataError, DataWarning, OptionError

T = TypeVar("T")

KILOWATTS = {"kW": 1.0, "ton": 3.51685, "W": 1e-3, "MW": 1e3, "kBTU/h": 0.293071, "BTU/h": 0.293071e-3}
# Kelvin = (reading + offset) · factor.
KELVIN = {"K": (0.0, 1.0), "C": (273.15, 1.0), "F": (459.67, 5 / 9)}
RANGES = {"t_cond": (275.0, 340.0), "t_evap": (233.0, 301.0)}

_ALIASES = {"tons": "ton", "rt": "ton", "kelvin": "k", "celsius": "c", "fahrenheit": "f", "degc": "c", "degf": "f"}
# Shares of the Carnot COP: below the first no chiller runs, below the second few do, and the third is typical.
_IMPOSSIBLE, _POOR, _USUAL = 0.02, 0.16, 0.4


def lookup(option: str, unit: str, table: Mapping[str, T]) -> T:
    key = str(unit).lower().lstrip("°")
    for name, value in table.items():
        if name.lower() == _ALIASES.get(key, key):
            return value
    raise OptionError(f"{option} must be one of {list(table)}, not {unit!r}.")


def to_kelvin(values: Mapping[str, Floats], columns: Mapping[str, str], unit: str) -> dict[str, Floats]:
    """Convert `t_cond` and `t_evap`, and refuse a unit in which they make no sense."""
    medians = {key: np.nanmedian(values[key]) for key in RANGES if not np.isnan(values[key]).all()}

    def wrong(offset: float, factor: float) -> list[str]:
        return [key for key, x in medians.items() if not RANGES[key][0] <= (x + offset) * factor <= RANGES[key][1]]

    offset, factor = lookup("temperature_unit", unit, KELVIN)
    if keys := wrong(offset, factor):
        fitting = [name for name, scale in KELVIN.items() if not wrong(*scale)]
        raise DataError(
            f"The column {columns[keys[0]]!r} is typically {medians[keys[0]]:.4g}, which in {unit} is no chiller's "
            + ("condenser" if keys[0] == "t_cond" else "evaporator")
            + " temperature. "
            + (
                f"It looks like {fitting[0]}: pass --temperature-unit {fitting[0]} (temperature_unit= in Python)."
                if fitting
                else "Check that --t-cond and --t-evap name the right columns, both in one unit: K, C or F."
            )
        )
    return {key: (values[key] + offset) * factor for key in RANGES}


def carnot_share(power: Floats, load: Floats, t_cond: Floats, t_evap: Floats) -> Floats:
    """The COP over the highest that the second law allows."""
    return load / power * (t_cond - t_evap) / t_evap


def check_efficiency(power: Floats, load: Floats, t_cond: Floats, t_evap: Floats, load_factor: float) -> None:
    """Refuse running readings whose typical COP makes no sense. `load_factor` is the kW in the load's stated unit."""
    if np.median(t_cond - t_evap) <= 0:
        raise DataError("The condenser is no warmer than the evaporator. Are --t-cond and --t-evap swapped?")
    cop, share = np.median(load / power), np.median(carnot_share(power, load, t_cond, t_evap))
    if _POOR <= share < 1:
        return
    remedies = {f"--load-unit {name}": factor / load_factor for name, factor in KILOWATTS.items()}
    remedies |= {f"--power-unit {name}": 1 / KILOWATTS[name] for name in ("W", "MW")}
    misfit = {flag: abs(np.log(share * factor / _USUAL)) for flag, factor in remedies.items()}
    best = [flag for flag in misfit if misfit[flag] < min(min(misfit.values()) + 0.01, np.log(2.5))]
    message = f"The typical COP is {cop:.3g}, where the second law allows {cop / share:.3g} at these temperatures. " + (
        f"With {' or '.join(best)} it would be {cop * remedies[best[0]]:.3g}. Check the units of the load and the power"
        if best
        else "Check the columns and units of the load and the power (--load-unit, --power-unit)"
    )
    message += " (load_unit= and power_unit= in Python), and that a COP column does not hold kW per ton."
    if not _IMPOSSIBLE <= share < 1:
        raise DataError(message)
    warnings.warn(message, DataWarning, stacklevel=2)
