"""The content of the page on machines' health."""

from typing import Any

from torchprog.models.health import HealthModel
from torchprog.report.health_plots import health_figures

_CAPTIONS = {
    "excess": "How much more power the machine needs than in its baseline, under the same conditions.",
    "cop_change": "What the change in COP is due to.",
    "states": "The health states and their drifts.",
    "parameters": "The posteriors of the model's parameters.",
    "lambda": "The fitted copula of the drifts, beside the parametric ones.",
    "qq": "The noise of the readings and the states. Where the model fits, the points follow the line.",
}
_OF_RESPONSE = "How far {} has moved from its baseline, under the same conditions."
_MAIN = ("excess", "cop_change")


def health_page(model: HealthModel, limit: float) -> dict[str, Any]:
    machines = []
    for unit in model.units:
        health = model.predict(unit=unit)
        captions = _CAPTIONS | ({"excess": _OF_RESPONSE.format(health.response)} if health.response else {})
        figures = [(name, captions.get(name, name), figure) for name, figure in health_figures(health, limit).items()]
        machines.append(
            {
                "health": health,
                "now": health.to_frame().iloc[-1],
                "forecast": health.forecast(limit).summary(),
                "steps": health.steps().to_dict("records") if health.finds_steps else [],
                "frozen": health.frozen.to_dict("records"),
                "scores": health.one_step_scores(),
                "main": [each for each in figures if each[0] in _MAIN],
                "more": [each for each in figures if each[0] not in _MAIN],
            }
        )
    return {"machines": sorted(machines, key=lambda machine: -machine["now"]["p_degraded"])}
