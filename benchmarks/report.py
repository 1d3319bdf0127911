"""The report on a large fleet: the time to write it, its size, and how quickly it answers in Chromium."""

import argparse
import shutil
import tempfile
import timeit
from pathlib import Path

from playwright.sync_api import sync_playwright

import torchprog as tp
from torchprog.data.pumps import pump_tables

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Each action is timed up to the frame that shows it.
ACTIONS = {
    "sort": "document.querySelectorAll('#fleet th')[1].click()",
    "search": "const box = document.getElementById('search'); box.value = '-15'; box.dispatchEvent(new Event('input'))",
    "choose a unit": "document.querySelector('#fleet tbody tr:not([hidden]):not(.chosen)').click()",
}


def write(path, units, name):
    model, fleet = (
        getattr(tp, name)().fit(tp.Fleet.from_frames(*pump_tables())),
        tp.Fleet.from_frames(*pump_tables(0, units, seed=1)),
    )
    tp.write_report(path, model, fleet.select(slice(5)))  # Loads the libraries.
    seconds = []
    for work in (lambda: model.predict(fleet), lambda: tp.write_report(path, model, fleet)):
        seconds.append(min(timeit.repeat(work, number=1, repeat=2)))
    print(f"{name} predicts {units} units in {seconds[0]:.1f} s, and writes their page in {seconds[1]:.1f} s: ", end="")
    print(f"{seconds[1] / seconds[0]:.2f} times as long, {path.stat().st_size / 2**20:.1f} MiB")


def browse(path):
    """Times are the processor time of the page's own process, which other work on the machine does not lengthen."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET).new_page(offline=True)
        page.goto(path.resolve().as_uri())
        session, before = page.context.new_cdp_session(page), 0
        session.send("Performance.enable")
        for name, action in ({"open": ""} | ACTIONS).items():
            page.evaluate(
                f"() => {{ {action}; return new Promise(done => requestAnimationFrame(() => setTimeout(done))) }}"
            )
            now = {each["name"]: each["value"] for each in session.send("Performance.getMetrics")["metrics"]}
            print(f"{name}: {1000 * (now['ProcessTime'] - before):.0f} ms")
            before = now["ProcessTime"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=2000)
    parser.add_argument("--model", default="Stack")
    parser.add_argument("--page", type=Path, help="keep the page in this file; if it exists, only open it")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = arguments.page or Path(folder) / "report.html"
        if not path.exists():
            write(path, arguments.units, arguments.model)
        browse(path)


if __name__ == "__main__":
    main()
