"""Simulated fleets that are each hard in one way, for choosing defaults without looking at any test file.

Each imitates a kind of machine, not a model of this package. Hidden damage grows by a physical law, under a duty that
differs by unit and wanders over time. A unit fails when the damage of a part reaches that part's own random strength.
Sensors see the damage through a gain and an offset that differ by unit, and through noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from torchprog.arrays import Floats, Integers
from torchprog.data.fleet import UNLABELLED, Fleet
from torchprog.data.split import Split
from torchprog.errors import OptionError

_STEPS = 1200  # Damage is simulated at ages 0, 1, 2, ... A typical life is 200.
_OLDEST_PREDICTION = 400.0


def _wander(random: Generator, shape: tuple[int, ...], memory: float, tails: float | None = None) -> Floats:
    """A stationary autoregression of unit variance along the first axis, which forgets in `memory` steps."""
    shocks = (
        random.standard_normal(shape) if tails is None else random.standard_t(tails, shape) * (1 - 2 / tails) ** 0.5
    )
    keep = np.exp(-1 / memory)
    start = keep * random.standard_normal((1, *shape[1:]))
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks, axis=0, zi=start)[0]


def _duty(random: Generator, units: int, spread: float = 0.22) -> Floats:
    """How hard each unit is worked in each step, about 1. Shape (steps, units)."""
    return np.exp(spread * random.standard_normal(units) + 0.25 * _wander(random, (_STEPS, units), 25))


def _erosion(random: Generator, units: int) -> Floats:
    """A pump's impeller: a gamma process, which speeds up as the clearance opens."""
    work = (_duty(random, units) * random.gamma(0.8, 1 / 0.8, (_STEPS, units))).cumsum(0) / 200
    return np.expm1(2 * work.clip(max=5)) / np.expm1(2)


def _crack(random: Generator, units: int) -> Floats:
    """A fatigue crack under Paris' law with exponent 3, from a flaw of random size."""
    flaw = 0.07 * random.lognormal(0, 0.2, units)
    return (flaw**-0.5 - _duty(random, units).cumsum(0) / 72).clip(0.3) ** -2


def _spall(random: Generator, units: int) -> Floats:
    """A bearing: nothing shows until a spall starts, at a Weibull age that says nothing of how fast it will grow."""
    started = np.arange(_STEPS)[:, None] > 160 * random.weibull(2.5, units)
    return ((_duty(random, units, 0.3) * started).cumsum(0) / 60) ** random.uniform(1.2, 2.2, units)


def _chipping(random: Generator, units: int) -> Floats:
    """A cutting tool: slight steady wear, and about ten chips of random size at random times."""
    duty = _duty(random, units)
    return (duty / 1000 + random.gamma(2 * random.poisson(duty / 21), 0.045)).cumsum(0)


def _fade(random: Generator, units: int) -> Floats:
    """A battery: capacity fades as the root of throughput, and then falls away past a knee."""
    work = _duty(random, units).cumsum(0) / 200
    past_knee = (work - random.normal(0.7, 0.08, units)).clip(0)
    return 0.45 * random.lognormal(0, 0.12, units) * np.sqrt(work) + 6 * past_knee**2


def _corrosion(random: Generator, units: int) -> Floats:
    """A pipe's wall: a power of exposure whose exponent differs by site."""
    return (_duty(random, units).cumsum(0) / 200) ** random.uniform(0.8, 1.4, units)


def _clogging(random: Generator, units: int) -> Floats:
    """A filter's pressure drop: linear while the depth fills, then steeper as a cake builds up."""
    dust = _duty(random, units).cumsum(0) / 200
    return 0.25 * dust + 0.75 * dust ** random.uniform(3, 5, units)


def _white(random: Generator, shape: tuple[int, ...]) -> Floats:
    return random.standard_normal(shape)


def _weather(random: Generator, shape: tuple[int, ...]) -> Floats:
    """Slow disturbances, of which one is felt by every sensor."""
    shared = _wander(random, (shape[0], 1), 30)
    return 0.6 * shared + 0.65 * _wander(random, shape, 12, tails=5) + 0.45 * random.standard_normal(shape)


def _spikes(random: Generator, shape: tuple[int, ...]) -> Floats:
    """Student's t noise, and one reading in a hundred at which a knock throws every sensor off."""
    knocks = (random.random((shape[0], 1)) < 0.01) * random.exponential(8, shape)
    return 0.6 * random.standard_t(2.5, shape) + knocks


def _logger(random: Generator, shape: tuple[int, ...]) -> Floats:
    """A fast logger's view: white noise on top of ripple and of drift that outlasts hundreds of readings."""
    return 0.8 * random.standard_normal(shape) + 0.45 * _wander(random, shape, 20) + 0.4 * _wander(random, shape, 600)


@dataclass(frozen=True)
class _Machine:
    """One kind of fleet.

    Attributes:
        parts: Each gives damage of shape (steps, units), which is about 1 at failure. The first to fail is the mode.
        gains: Each sensor's change at failure, one row a part.
        noise: Gives noise of about unit size, shape (readings, sensors).
        noise_size: Relative to a gain of 1.
        interval: The time between readings.
        irregular: Whether that time varies.
        units: The number of training units.
        censored: The share of them that still run when the records end.
        useless: The number of further sensors, which know nothing of the damage.
    """

    parts: tuple[Callable[[Generator, int], Floats], ...]
    gains: tuple[tuple[float, ...], ...]
    noise: Callable[[Generator, tuple[int, ...]], Floats] = _white
    noise_size: float = 0.12
    interval: float = 2.0
    irregular: bool = False
    units: int = 100
    censored: float = 0.0
    useless: int = 0


_GEARBOX = ((1, 0.7, 0, 0, 0.3, 0.5), (0, 0.4, 1, -0.7, 0, 0.5), (0, -0.4, 0, 0.5, 1, 0.5))
_MACHINES = {
    "correlated_noise": _Machine((_erosion,), ((1, -0.8, 0.6, 0.4),), _weather, noise_size=0.15),
    "heavy_tails": _Machine((_crack,), ((1, 0.8, -0.6, 0.4),), _spikes),
    "late_onset": _Machine((_spall,), ((1, 0.9, 0.5, 0.3),), noise_size=0.08),
    "jumps": _Machine((_chipping,), ((1, 0.7, -0.5),), noise_size=0.08),
    "three_modes": _Machine((_crack, _erosion, _spall), _GEARBOX, noise_size=0.1, units=120),
    "useless_sensors": _Machine((_clogging,), ((1, -0.6),), noise_size=0.08, useless=18),
    "censored": _Machine((_fade,), ((-1, 0.8, 0.4),), noise_size=0.06, units=150, censored=0.7),
    "few_units": _Machine((_crack,), ((1, 0.8, -0.6, 0.4),), noise_size=0.06, units=15),
    "sparse": _Machine((_corrosion,), ((-1, 0.7, 0.5),), noise_size=0.06, interval=45, irregular=True, units=150),
    "dense": _Machine((_clogging,), ((1, -0.6, 0.4),), _logger, noise_size=0.15, interval=0.02, units=40),
}
HARD_FLEETS = tuple(_MACHINES)


def hard_fleet(name: str, seed: int = 0, train_units: int | None = None, test_units: int = 400) -> Split:
    """Draw one of `HARD_FLEETS`. Score it on `split.at()`.

    A test unit is predicted at the first reading after an age drawn without regard to its lifetime, and is replaced
    if it failed sooner: the test units are a snapshot of a fleet in service. Only they carry mode labels.

    Args:
        name: The kind of fleet.
        seed: Chooses the draw.
        train_units: By default, the number that belongs to the kind.
        test_units: The training units do not depend on it.
    """
    if name not in _MACHINES:
        raise OptionError(f"name must be one of {list(HARD_FLEETS)}, not {name!r}.")
    machine = _MACHINES[name]
    train_units = machine.units if train_units is None else train_units
    if min(train_units, test_units) < 1:
        raise OptionError(f"train_units and test_units must be at least 1, not {train_units} and {test_units}.")
    first, second = np.random.default_rng([seed, HARD_FLEETS.index(name)]).spawn(2)
    return Split(_training_units(machine, first, train_units), _test_units(machine, second, test_units, train_units))


def _training_units(machine: _Machine, random: Generator, units: int) -> Fleet:
    damage, life, _ = _lives(machine, random, units)
    age = life
    if machine.censored:
        # Units were installed at a steady rate, over as long a time as leaves the stated share of them running.
        installed = random.uniform(0.05, 1, units)
        age = np.minimum(life, installed * np.quantile(life / installed, 1 - machine.censored))
    fleet = _observe(machine, random, damage, _schedule(machine, random, units, age.max()), age)
    return replace(fleet, failed=life <= age)


def _test_units(machine: _Machine, random: Generator, units: int, first_id: int) -> Fleet:
    drawn = 3 * units + 50  # Half survive to their prediction, so this is many standard deviations more than enough.
    damage, life, mode = _lives(machine, random, drawn)
    schedule = _schedule(machine, random, drawn, _OLDEST_PREDICTION)
    due = (schedule < random.uniform(0, _OLDEST_PREDICTION, (drawn, 1))).sum(1)
    now = schedule[np.arange(drawn), due]
    kept = np.flatnonzero(life > now)[:units]
    fleet = _observe(machine, random, damage[:, kept], schedule[kept], now[kept])
    fleet = replace(fleet, units=tuple(first_id + unit for unit in range(1, len(kept) + 1)), age=life[kept])
    if len(machine.parts) == 1:
        return fleet
    return replace(fleet, modes=tuple(range(1, len(machine.parts) + 1)), mode=mode[kept])


def _lives(machine: _Machine, random: Generator, units: int) -> tuple[Floats, Floats, Integers]:
    """Damage of shape (steps, units, parts), and each unit's lifetime and the part that ended it."""
    damage = np.stack([part(random, units) for part in machine.parts], -1)
    # Each unit has one weak part. The others wear too, more slowly, and now and then fail first.
    weak = random.integers(len(machine.parts), size=(units, 1)) == np.arange(len(machine.parts))
    slowed = (np.arange(_STEPS)[:, None, None] * np.where(weak, 1, random.uniform(0.25, 0.6, weak.shape))).astype(int)
    damage = np.take_along_axis(damage, slowed, 0)
    broken = damage >= random.lognormal(0, 0.08, weak.shape)
    broken[0], broken[-1] = False, True
    ends = broken.argmax(0) - random.random(weak.shape)  # Within the step that broke it, so no reading shows it broken.
    return damage, ends.min(1), ends.argmin(1)


def _schedule(machine: _Machine, random: Generator, units: int, until: float) -> Floats:
    """The ages at which each unit is to be read, from new to beyond `until`. Shape (units, readings)."""
    if not machine.irregular:
        ages = machine.interval * np.arange(int(until / machine.interval) + 3)
        return np.broadcast_to(ages, (units, len(ages)))
    gaps = machine.interval * random.uniform(0.5, 1.5, (units, 2 * int(until / machine.interval) + 3))
    return gaps.cumsum(1) - gaps[:, :1]


def _observe(machine: _Machine, random: Generator, damage: Floats, schedule: Floats, until: Floats) -> Fleet:
    """Read the sensors of units that fail at `until`."""
    units, gains = len(until), np.array(machine.gains)
    owner, visit = np.nonzero(schedule <= until[:, None])
    times, sensors = schedule[owner, visit], gains.shape[1]
    wear = damage[times.astype(int).clip(max=_STEPS - 1), owner]
    values = wear @ gains * random.lognormal(0, 0.08, (units, sensors))[owner]
    values += random.normal(0, 0.08, (units, sensors))[owner] + machine.noise_size * machine.noise(random, values.shape)
    values = np.hstack([values, _useless(random, owner, times, machine.useless)])
    return Fleet(
        units=tuple(range(1, units + 1)),
        offsets=np.searchsorted(owner, np.arange(units + 1)),
        times=times,
        sensors=tuple(f"sensor_{j + 1:02}" for j in range(values.shape[1])),
        values=values,
        conditions=(),
        condition_values=np.empty((len(times), 0)),
        age=until,
        failed=np.ones(units, dtype=bool),
        entry=np.zeros(units),
        modes=(),
        mode=np.full(units, UNLABELLED),
        covariates=(),
        covariate_values=np.empty((units, 0)),
    )


def _useless(random: Generator, owner: Integers, times: Floats, sensors: int) -> Floats:
    """In turn: white noise, a unit's own level, a slow wander, a season, and a drift that differs by unit."""
    values = 0.3 * random.standard_normal((len(times), sensors))
    for j in range(sensors):
        own = random.standard_normal(owner[-1] + 1)[owner]
        season, drift = np.sin(times / 15 + 10 * own), own * times / 200
        values[:, j] += (0, own, _wander(random, times.shape, 60), season, drift)[j % 5]
    return values
