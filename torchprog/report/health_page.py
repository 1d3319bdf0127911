"""The content of the page on machines' health."""

from typing import Any

from torchprog.models.health import HealthModel
from torchprog.report.health_advice import advise, moment
from torchprog.report.health_plots import health_figures, plot_cop_change, plot_excess

_CAPTIONS = {
    "excess": "How much more power the machine needs than in its baseline, under the same conditions.",
    "cop_change": "What the change in COP is due to.",
    "states": "The health states and their drifts.",
    "parameters": "The posteriors of the model's parameters.",
    "lambda": "The fitted copula of the drifts, beside the parametric ones.",
    "qq": "The noise of the readings and the states. Where the model fits, the points follow the line.",
}
_OF_RESPONSE = "How far {} has moved from its baseline, under the same conditions."


def health_page(model: HealthModel, limit: float) -> dict[str, Any]:
    machines = []
    for unit in model.units:
        health = model.predict(unit=unit)
        captions = _CAPTIONS | ({"excess": _OF_RESPONSE.format(health.response)} if health.response else {})
        wide, phone = health_figures(health, limit), {"excess": plot_excess(health, limit, narrow=True)}
        if "cop_change" in wide:
            phone["cop_change"] = plot_cop_change(health, narrow=True)
        known, forecast = health.to_frame(as_known=True), health.forecast(limit)
        advice = advise(health, known, forecast)
        machines.append(
            {
                "health": health,
                "advice": advice,
                "rank": min(each.rank for each in advice),
                "now": known.iloc[-1],
                "forecast": forecast.summary(),
                "steps": health.steps().to_dict("records") if health.finds_steps else [],
                "frozen": health.frozen.to_dict("records"),
                "scores": health.one_step_scores(),
                "main": [(captions[name], wide[name], figure) for name, figure in phone.items()],
                "more": [(captions[name], figure, None) for name, figure in wide.items() if name not in phone],
            }
        )
    return {"machines": sorted(machines, key=lambda machine: machine["rank"]), "moment": moment}
