"""One HTML file that needs no network: on a fleet, or on a chiller's health."""

import base64
import hashlib
import io
import math
import warnings
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from torchprog.data.fleet import Fleet
from torchprog.errors import OptionError, TorchprogWarning
from torchprog.files import StrPath, atomic_write, check_writable
from torchprog.models.base import Model
from torchprog.models.health import HealthModel
from torchprog.planning.terms import Term
from torchprog.report.fleet_page import fleet_page
from torchprog.report.health_page import health_page


def write_report(
    path: StrPath,
    model: Model | HealthModel,
    fleet: Fleet | None = None,
    *,
    planned_cost: Term | None = None,
    unplanned_cost: Term | None = None,
    window: float | None = None,
    capacity: int | None = None,
    lead_time: Term | None = None,
    stop_cost: float | None = None,
    history: Fleet | None = None,
    limit: float = 0.1,
    title: str | None = None,
    seed: int = 0,
) -> None:
    """Write the report on a fleet's running units, or on the machines of a `HealthModel`.

    Args:
        path: The HTML file.
        model: A fitted model.
        fleet: The units to report on. Those that have ended count only in the life distribution of life data. A
            `HealthModel` holds its own readings.
        planned_cost: As in `plan`. Give both costs, or neither to let a failure cost ten planned stops.
        unplanned_cost: As in `plan`.
        window: As in `plan`. By default, a tenth of the training units' mean age.
        capacity: As in `plan`, as are the next two.
        lead_time: The time that a part takes to arrive.
        stop_cost: What a second job saves when its machine stops anyway.
        history: Units with their outcomes, on which to cross-validate the model beside `AgeOnly`, with seven fits.
            Without it, the page shows what the model measured of itself in training, if it did.
        limit: For a `HealthModel`, the excess power whose passing is forecast.
        title: The page's heading.
        seed: Of the predictions.
    """
    check_writable(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchprogWarning)
        if isinstance(model, HealthModel) and fleet is None:
            template, content = "health", health_page(model, limit)
        elif isinstance(model, Model) and isinstance(fleet, Fleet):
            terms = {"planned_cost": planned_cost, "unplanned_cost": unplanned_cost, "window": window}
            terms |= {"capacity": capacity, "lead_time": lead_time, "stop_cost": stop_cost}
            template, content = "fleet", fleet_page(model, fleet, terms, history, seed)
        else:
            raise OptionError("A report needs a remaining-life model and a Fleet, or a HealthModel alone.")
        cautions = [str(each.message) for each in caught if issubclass(each.category, TorchprogWarning)]
        page = _rendered(template, content | {"cautions": list(dict.fromkeys(cautions)), "title": title})
    for message, category in {str(each.message): each.category for each in caught}.items():
        warnings.warn(message, category, stacklevel=2)
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace", newline="\n")


def _rendered(template: str, content: dict[str, Any]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchprog.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "percent": _percent, "day": _day, "image": _image, "csv": _csv}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    folder = files("torchprog.report") / "templates"
    style, script = ((folder / name).read_text("utf-8") for name in ("page.css", "fleet.js"))
    # The page's policy lets this one script run, so even text that escaped its quoting could do nothing.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(f"{template}.html").render(content, style=style, script=script, digest=digest)


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" if abs(value) >= 1 else f"{value:.2g}"


def _percent(value: float) -> str:
    """A chance, never rounded to certainty."""
    if math.isnan(value):
        return "–"
    return (
        ">99%" if value > 0.995 else f"{value:.0%}" if value >= 0.095 else f"{value:.1%}" if value >= 0.001 else "<0.1%"
    )


def _day(date: pd.Timestamp) -> str:
    return "–" if pd.isna(date) else f"{date:%Y-%m-%d}"


def _csv(text: str) -> str:
    """With the mark by which a spreadsheet knows UTF-8."""
    return f"data:text/csv;base64,{base64.b64encode(text.encode('utf-8-sig', 'replace')).decode()}"


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
