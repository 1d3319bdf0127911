"""A chiller's units of measure, and the checks that catch a wrong one."""

import warnings
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from torchprog.arrays import Floats, Mask
from torchprog.errors import DataError, DataWarning, OptionError

T = TypeVar("T")

KILOWATTS = {"kW": 1.0, "ton": 3.51685, "W": 1e-3, "MW": 1e3, "kBTU/h": 0.293071, "BTU/h": 0.293071e-3}
# Kelvin = (reading + offset) · factor.
KELVIN = {"K": (0.0, 1.0), "C": (273.15, 1.0), "F": (459.67, 5 / 9)}
RANGES = {"t_cond": (275.0, 340.0), "t_evap": (233.0, 301.0)}
# Kilograms of chilled water a second, and the kJ that warm one by a kelvin.
FLOWS = {"L/s": 1.0, "kg/s": 1.0, "m3/h": 1 / 3.6, "m3/s": 1e3, "L/min": 1 / 60, "gpm": 0.0630902}
WATER = 4.186

_ALIASES = {"tons": "ton", "rt": "ton", "kelvin": "k", "celsius": "c", "fahrenheit": "f", "degc": "c", "degf": "f"}
_ALIASES |= {"lps": "l/s", "m3/hr": "m3/h", "gal/min": "gpm"}
# Shares of the Carnot COP: below the first no chiller runs, below the second few do, and the third is typical.
_IMPOSSIBLE, _POOR, _USUAL = 0.02, 0.16, 0.4
# With a cold condenser the Carnot COP is huge, and a sound chiller reaches little of it.
_GOOD_COP = 3.2


def lookup(option: str, unit: str, table: Mapping[str, T]) -> T:
    key = str(unit).lower().lstrip("°").replace("³", "3")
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


def cooling_of_water(flow: Floats, rise: Floats, power: Floats, names: tuple[str, str]) -> Floats:
    """The kW that so many kg/s of water give up, when they return warmer by `rise`, between these two columns."""
    running = _running(power) & ~np.isnan(rise)
    if running.any() and not 0 < np.median(rise[running]) < 30:
        raise DataError(
            f"While the chiller runs, {names[0]!r} is typically {np.median(rise[running]):+.3g} K from {names[1]!r}. "
            "--t-return is the warmer water that enters the evaporator, and --t-evap the water that leaves it."
        )
    return WATER * flow * rise


def likely_flow(values: Floats) -> float:
    """The constant flow that would give a usual COP, to two digits. `values` have the load at 1 kg/s."""
    running = values[_running(values[:, 0]) & ~np.isnan(values).any(1)]
    share = np.median(carnot_share(*running[:, :4].T)) if len(running) else 0
    return float(f"{_USUAL / share:.2g}") if share > 0 else 1.0


def _running(power: Floats) -> Mask:
    return power > 0.2 * np.median(np.unique(np.r_[0, power[power > 0]]))


def carnot_share(power: Floats, load: Floats, t_cond: Floats, t_evap: Floats) -> Floats:
    """The COP over the highest that the second law allows."""
    return load / power * (t_cond - t_evap) / t_evap


def check_efficiency(
    power: Floats, load: Floats, t_cond: Floats, t_evap: Floats, load_factor: float, by_flow: bool = False
) -> None:
    """Refuse running readings whose typical COP makes no sense. `load_factor` is the kW in the load's stated unit.

    With `by_flow` the load came from a flow, and the factor is the kg/s in that one's unit.
    """
    if np.median(t_cond - t_evap) <= 0:
        raise DataError("The condenser is no warmer than the evaporator. Are --t-cond and --t-evap swapped?")
    cop, share = np.median(load / power), np.median(carnot_share(power, load, t_cond, t_evap))
    if share < 1 and (share >= _POOR or cop >= _GOOD_COP):
        return
    given, units = ("flow", FLOWS) if by_flow else ("load", KILOWATTS)
    remedies = {f"--{given}-unit {name}": factor / load_factor for name, factor in units.items()}
    remedies |= {f"--power-unit {name}": 1 / KILOWATTS[name] for name in ("W", "MW")}
    misfit = {flag: abs(np.log(share * factor / _USUAL)) for flag, factor in remedies.items()}
    best = [flag for flag in misfit if misfit[flag] < min(min(misfit.values()) + 0.01, np.log(2.5))]
    message = f"The typical COP is {cop:.3g}, where the second law allows {cop / share:.3g} at these temperatures. " + (
        f"With {' or '.join(best)} it would be {cop * remedies[best[0]]:.3g}. Check the {given}'s unit and the power's"
        if best
        else f"Check the columns and units of the {given} and the power (--{given}-unit, --power-unit)"
    )
    message += f" ({given}_unit= and power_unit= in Python), and that a COP column does not hold kW per ton."
    if not _IMPOSSIBLE <= share < 1:
        raise DataError(message)
    warnings.warn(message, DataWarning, stacklevel=2)
