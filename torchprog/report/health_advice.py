"""What to do about one machine, and when."""

from typing import Any, NamedTuple

import pandas as pd

from torchprog.models.health.answers import Health
from torchprog.models.health.forecast import Forecast

# An alarm's probability, and the risk of passing the limit by which a service is due.
_SURE, _RISK = 0.9, 0.1


class Advice(NamedTuple):
    """One line of the page's work list.

    Attributes:
        rank: Lower is more urgent.
        when: In words.
        action: In a word or two.
        reason: In a sentence or two.
        due: Whether to act now.
    """

    rank: tuple[int, Any]
    when: str
    action: str
    reason: str
    due: bool = False


def advise(health: Health, known: pd.DataFrame, forecast: Forecast) -> list[Advice]:
    """The advice on the machine, after that on any sensor that is still frozen. `known` is its table `as_known`."""
    now, frozen = known.iloc[-1], health.frozen
    advice = [
        Advice(
            (1, 0.0), "now", "check sensor", f"{each['sensor']} has been frozen since {moment(each['first'])}.", True
        )
        for each in frozen[frozen["last"] > now.time].to_dict("records")
    ]
    state = f"The {health.quantity} {'was last' if advice else 'is'} {now.excess_power:+.1%}"
    threshold, limit = (f"{100 * each:g}%" for each in (health.alarm, forecast.limit))
    early, median = forecast.quantile(_RISK), forecast.quantile(0.5)
    if median == forecast.times[0]:
        reason = f"{state}, past the limit of {limit}."
        return [*advice, Advice((0, -abs(now.excess_power)), "now", "service", reason, True)]
    if early is None:
        outlook = f"It is unlikely to reach the limit of {limit} by {moment(forecast.times[-1])}."
    else:
        even = "" if median is None else f", and an even chance by {moment(median)}"
        outlook = f"It has one chance in ten of reaching the limit of {limit} by {moment(early)}{even}."
    if now.p_degraded > _SURE:
        since = known.time[(known.p_degraded > _SURE)[::-1].cummin().astype(bool)].iloc[0]
        reason = f"{state}, past the threshold of {threshold} since {moment(since)}. {outlook}"
        return [*advice, Advice((1, -abs(now.excess_power)), "now", "inspect", reason, True)]
    if median is not None:
        return [*advice, Advice((2, early), f"by {moment(early)}", "service", f"{state}. {outlook}")]
    if now.p_degraded > 1 - _SURE:
        reason = f"{state}, and may be past the threshold of {threshold}. {outlook}"
        return [*advice, Advice((3, -now.p_degraded), "next update", "watch", reason)]
    return advice or [Advice((4, -now.p_degraded), "", "no action", f"{state}, within the threshold of {threshold}.")]


def moment(time: Any, exact: bool = False) -> str:
    """A time of the log: its day, its minute if `exact`, or its number."""
    if isinstance(time, pd.Timestamp):
        return time.strftime("%Y-%m-%d %H:%M" if exact else "%Y-%m-%d")
    return f"time {time:.6g}"
