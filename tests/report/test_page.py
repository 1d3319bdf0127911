"""The report, in a real browser."""

import copy
import os
import re
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.cli.main import main
from torchprog.curves import Curves
from torchprog.data.chiller_simulation import simulate_chiller
from torchprog.data.pumps import pump_tables
from torchprog.errors import DataWarning
from torchprog.evaluation.drivers import sensor_effects

SCRIPT, IMAGE, FORMULA = (
    "</script><script>window.hit=1</script>",
    '<img src=x onerror="window.hit=1">',
    "$x^$ {{ 7*7 }}",
)
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def pumps(*arguments, **keywords):
    readings, events = (
        table.replace({"P-101": SCRIPT, "bearing": IMAGE}) for table in pump_tables(*arguments, **keywords)
    )
    return tp.Fleet.from_frames(readings.rename(columns={"vibration": FORMULA}).drop(columns="temperature"), events)


@pytest.fixture(scope="module")
def model():
    return tp.LifeClock(members=3, rank=2, functions=6).fit(pumps(24, 0))


@pytest.fixture(scope="module")
def running():
    return pumps(0, 12, seed=1)


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("TORCHPROG_CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if not path:
        pytest.skip("needs Chromium: put it on the PATH, or name it in TORCHPROG_CHROMIUM")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def visit(browser, tmp_path):
    """Write a report and open it offline. It must ask for no other file, and log no error."""
    page, faults = browser.new_page(offline=True), []
    page.on("pageerror", faults.append)
    page.on("console", faults.append)
    page.on("request", lambda request: request.url.endswith("report.html") or faults.append(request.url))

    def open_report(*arguments, **keywords):
        tp.write_report(tmp_path / "report.html", *arguments, **keywords)
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield open_report
    page.close()
    assert not faults


def column(page, position):
    return page.locator(f"#fleet tbody tr:not([hidden]) td:nth-child({position})").all_text_contents()


def test_the_fleet_is_ranked_sortable_and_searchable_and_users_text_stays_text(visit, model, running):
    page = visit(model, running, planned_cost=1, unplanned_cost={IMAGE: 20, "impeller": 5}, window=90, title=SCRIPT)
    risk = 1 - model.predict(running).survival([90])[:, 0]
    assert column(page, 1) == [running.units[i] for i in risk.argsort(descending=True)]
    assert page.text_content("h1") == page.title() == SCRIPT
    assert f"{model.calibration.coverage:.0%}" in page.text_content("#record tbody tr:first-child")
    assert f"{model.calibration.age_only_coverage:.0%}" in page.text_content("#record tbody tr:last-child")
    assert page.locator("#spares td:first-child").all_text_contents() == [IMAGE, "impeller", "all"]

    for sign in (1, -1):
        page.click("#fleet th:has-text('Age') >> nth=0")
        assert [sign * float(age) for age in column(page, 2)] == sorted(sign * running.age)
    page.fill("#search", "p-11")
    assert sorted(column(page, 1)) == ["P-110", "P-111", "P-112"]
    page.click("#fleet tbody tr:not([hidden])")
    page.keyboard.press("ArrowDown")
    assert page.text_content("#unit h2") == f"Unit {column(page, 1)[1]}"

    page.fill("#search", "<script>")
    assert page.text_content("#unit h2") == f"Unit {SCRIPT}"
    assert sorted(page.locator("#unit .sensor h3").all_text_contents()) == [FORMULA, "current", "flow"]
    assert page.locator("#unit .band").count() == page.locator("#unit .curve").count() == 4
    assert IMAGE in page.text_content("#unit")
    assert page.evaluate("[window.hit, document.images.length]") == [None, 0]


@pytest.mark.parametrize(("width", "height"), [(390, 760), (1400, 800)])
def test_the_first_screen_shows_what_to_do_and_when(visit, model, running, width, height):
    terms = {"planned_cost": 1, "unplanned_cost": 10, "window": 120, "capacity": 2, "lead_time": 20}
    page = visit(model, running, **terms)
    page.set_viewport_size({"width": width, "height": height})
    page.reload()
    units, spares = tp.plan(model.predict(running), **terms)
    jobs = units[units["due"]].sort_values(["replace_in", "risk"], ascending=[True, False])
    assert page.locator("#jobs .name").all_text_contents() == jobs["unit"].tolist()
    assert page.locator("#jobs .when").all_text_contents() == jobs["replace_on"].dt.strftime("%Y-%m-%d").tolist()
    assert page.locator("#deferred tbody tr").count() == (units["status"] == "deferred").sum() > 0
    assert page.text_content("#parts h2") == f"Parts to hold: {spares['parts_hi'].iloc[-1]}"
    caught, early = re.search(
        r"last 24 failures, .* caught (\d+), and replaced (\d+)", page.inner_text("#verdict")
    ).groups()
    assert int(caught) >= 20 and int(early) <= 2
    for cell in page.locator("#jobs .when, #jobs .do").all():
        box = cell.bounding_box()
        assert box["x"] + box["width"] <= width and box["y"] + box["height"] <= height
    scrolls = (
        "[...document.querySelectorAll('html, section, .scroll')].some(each => each.scrollWidth > each.clientWidth)"
    )
    assert not page.evaluate(scrolls)
    assert page.locator("#unit > svg .title").all_text_contents() == ["time from now (days)", "still running (%)"]
    page.emulate_media(media="print")
    assert page.is_visible("#jobs") and not page.is_visible("#fleet")


def test_the_work_list_downloads_with_its_silent_units_and_no_formula(visit, model):
    readings, events = (table.replace({"P-101": "=1+1"}) for table in pump_tables(0, 6, seed=1))
    readings = readings[
        (readings["unit"] != "=1+1") | (readings["time"] < readings["time"].max() - pd.Timedelta(days=70))
    ]
    with pytest.warns(DataWarning, match="no column 'time'"):
        fleet = tp.Fleet.from_frames(
            readings.rename(columns={"vibration": FORMULA}), events[["unit", "installed", "site"]]
        )
    page = visit(model, fleet, window=60)
    with page.expect_download() as download:
        page.click("#download")
    listed = pd.read_csv(download.value.path())
    assert listed["unit"].tolist() == [*page.locator("#jobs .name").all_text_contents(), "'=1+1"]
    assert listed["action"].iloc[-1] == "Check" and "=1+1" in page.text_content("#silent")


def test_life_data_get_their_distribution_beside_kaplan_meier(visit):
    life = 1000 * (-np.log1p(-(np.arange(300) + 0.5) / 300)) ** 0.5  # Weibull's quantiles, of the shape 2.
    fleet = tp.Fleet.from_frames(None, pd.DataFrame({"hours": life}), time="hours", all_failed=True)
    page = visit(tp.AgeOnly().fit(fleet), fleet)
    found = [float(text.removesuffix(" hours")) for text in page.locator(".life b").all_text_contents()]
    np.testing.assert_allclose(found, 1000 * np.sqrt(-np.log([0.9, 0.5])), rtol=0.05)
    curve, steps = (
        np.array([pair.split(",") for pair in page.get_attribute(f".life .{kind}", "points").split()], float).T
        for kind in ("curve", "steps")
    )
    assert np.abs(np.interp(steps[0], *curve) - steps[1]).max() < 0.03 * np.ptp(curve[1])


@pytest.mark.parametrize(
    ("changes", "words"), [({}, None), ({"failures": 7}, "too few"), ({"gain_low": -0.1}, "nothing beyond age")]
)
def test_a_doubt_stands_at_the_top(visit, model, running, changes, words):
    doubted = copy.copy(model)
    doubted.calibration = model.calibration._replace(**changes)
    found = visit(doubted, running.select([0])).locator("header + .doubt").all_text_contents()
    assert [words in text for text in found] == [True] * bool(words)


def test_the_drawn_survival_curve_is_the_prognosis(visit, model, running):
    page = visit(model, unit := running.select([3]))
    points = np.array([pair.split(",") for pair in page.get_attribute("#unit .curve", "points").split()], float)
    levels = page.eval_on_selector_all("#unit > svg .grid", "lines => lines.map(line => line.y1.baseVal.value)")
    ticks = page.locator("#unit > svg text[text-anchor=middle]").all()
    per_day = (float(ticks[1].get_attribute("x")) - points[0, 0]) / float(ticks[1].text_content())
    expected = model.predict(unit).survival((points[:, 0] - points[0, 0]) / per_day)[0]
    np.testing.assert_allclose((points[:, 1] - levels[0]) / (levels[-1] - levels[0]), expected, atol=0.002)


def test_two_thousand_units_can_be_searched(visit):
    fleet = pumps(0, 20, seed=2).select(np.arange(2000) % 20)
    page = visit(tp.AgeOnly().fit(pumps(24, 0)), replace(fleet, units=tuple(range(2000))))
    assert len(column(page, 1)) == 2000
    page.click("#fleet th:has-text('Unit')")
    assert column(page, 1)[:11] == list(map(str, range(11)))
    page.fill("#search", "199")
    assert (page.text_content("#count"), page.text_content("#unit h2")) == ("12 of 2000", "Unit 199")


def test_a_point_predictor_gets_a_ranking_and_a_warning_reaches_the_page(visit, running):
    class Point(tp.CoxPH):
        def _curves(self, fleet, seed):
            return Curves(1 / torch.tensor(fleet.age)[:, None], None)

    odd = replace(running, values=running.values * [1, 1000, 1])
    with pytest.warns(DataWarning, match="scale of 'flow'"):
        page = visit(Point().fit(pumps(24, 0)), odd)
    assert [float(age) for age in column(page, 2)] == sorted(running.age, reverse=True)
    assert "scale of 'flow'" in page.text_content(".cautions")
    assert "no risks and no plan" in page.text_content("main")


def test_a_chiller_gets_its_own_page(visit):
    health = tp.HealthModel(physics="gordon_ng", copula="independence", curvature=False)
    page = visit(health.fit(simulate_chiller().assign(unit=IMAGE)))
    assert page.text_content("article h2") == f"Machine {IMAGE}"
    assert page.text_content(".cards b") == f"{health.to_frame()['excess_power'].iloc[-1]:+.1%}"
    assert page.evaluate("document.images.length >= 4 && [...document.images].every(image => image.naturalWidth)")
    assert " ".join(page.inner_text("#advice .do").split()) == f"{IMAGE} inspect now"
    wide = page.evaluate("document.images[0].currentSrc")
    page.set_viewport_size({"width": 390, "height": 700})
    page.reload()
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.evaluate("document.images[0].currentSrc") != wide
    assert page.evaluate("document.querySelector('#advice').getBoundingClientRect().bottom") < 700


def test_the_command_takes_a_chillers_log(tmp_path):
    simulate_chiller(drift=0.2).rename(columns={"power": "kW"}).to_csv(tmp_path / "log.csv", sep=";", decimal=",")
    flags = ["--power", "kW", "--physics", "gordon_ng", "--copula", "independence", "--out", str(tmp_path / "a.html")]
    assert main(["report", "--health", str(tmp_path / "log.csv"), *flags]) == 0
    assert "<b>&gt;99%</b>chance that it is above 3%" in (tmp_path / "a.html").read_text("utf-8")


def test_the_sensor_that_shows_the_wear_drives_the_prognosis(model):
    fleet = pumps(12, 0, seed=3)
    fleet = fleet.select(fleet.mode == fleet.modes.index(IMAGE))
    prognosis = model.predict(fleet := fleet.at(0.9 * fleet.age))
    effects = np.abs(sensor_effects(model, fleet, prognosis)).mean(0)
    assert prognosis.sensors[effects.argmax()] == FORMULA


def test_plot_labels_are_not_read_as_formulas(model, running, tmp_path):
    running = replace(running, units=(r"$\frac$", *running.units[1:]))
    figure = tp.plot_prognosis(model.predict(running), running, units=running.units[:2], sensors=[FORMULA])
    with warnings.catch_warnings(action="error"):
        figure.savefig(tmp_path / "plot.png")
    survival, sensor, *_ = figure.axes
    assert sensor.get_title("left") == FORMULA.replace("$", r"\$")
    ages, curve = survival.lines[0].get_data()
    np.testing.assert_allclose(curve, model.predict(running).survival(np.asarray(ages) - running.age[0])[0], atol=1e-9)
