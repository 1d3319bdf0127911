"""Fuzz the table reader or the model loader for a bounded time: any bytes must give a result or torchprog's own error.

    python tests/fuzz/run.py tables --seconds 60
    python tests/fuzz/run.py records --seconds 60
    python tests/fuzz/run.py models --seconds 60

This is not part of the test suite. Each kind of finding is printed once, and its input is kept in the folder `--out`.
"""

import argparse
import contextlib
import gzip
import io
import random
import tempfile
import time
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np
import xlwt

import torchprog as tp
from torchprog.cli.main import main as torchprog_main
from torchprog.data.plant import plant_exports, plant_keywords
from torchprog.data.pumps import pump_tables
from torchprog.errors import DataError, TorchprogError
from torchprog.preparation.schema import Schema

TOKENS = [
    *(bytes([byte]) for byte in b",;\t |\n\r\"'.-+eE0#\x00\xff\xe9"),
    *"|NA|Bad|inf|nan|1e999|-1|0|1e-320|1,234|(1)|１|²|\ufeff|\u00a0|TRUE|Total|sep=;\n|99999999999999999999".encode().split(
        b"|"
    ),
    *b"unit time failed mode entry installed life tag value date index 12:00 13/01/2025 9999-12-31 +25:00 Z".split(),
]
VALUES = [None, -1, 0, 10**6, 0.5, float("nan"), "", "x", [], {}, True, [[]], {"a": 1}]
SLOW_SECONDS = 5


def mutated(data, draw):
    data = bytearray(data)
    for _ in range(draw.choice([1, 1, 2, 4, 8])):
        start = draw.randrange(min(len(data), draw.choice([60, 10**9])) + 1)
        end = start + draw.choice([0, 0, 1, 2, 10, 50, len(data)])
        data[start:end] = draw.choice([draw.choice(TOKENS), b"", draw.randbytes(2), data[start:end] * 2])
    return bytes(data)


def with_cells_changed(data, draw):
    rows = [line.split(b",") for line in data.split(b"\n")]
    for _ in range(draw.choice([1, 2, 3])):
        position, token = draw.randrange(len(rows[0])), draw.choice(TOKENS)
        for row in draw.choice([[draw.choice(rows)], rows[:1], rows[1:]]):
            row[position : position + 1] = [token] if len(row) > 1 else row
    return b"\n".join(b",".join(row) for row in rows)


def with_member_changed(data, draw):
    """Damage inside a zip archive, whose checksums would otherwise catch everything."""
    source, buffer = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    chosen = draw.choice([name for name in source.namelist() if name.endswith((".xml", ".pkl", ".rels"))])
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, mutated(source.read(name), draw) if name == chosen else source.read(name))
    return buffer.getvalue()


def table_target(draw):
    readings, events = pump_tables(2, 1)
    readings = readings.groupby("unit").tail(3)
    numeric = tp.Fleet.from_frames(readings, events).to_frames()
    numeric = [each.assign(time=(each["time"] - events["installed"].min()).dt.days) for each in numeric]
    pairs = [
        (readings, events),
        (readings.melt(["unit", "time"], var_name="tag"), events),
        (numeric[0], numeric[1].drop(columns="installed").assign(entry=1)),
        (readings.assign(life=1), events.assign(life=1)),
    ]

    def forms(frame):
        frame.to_excel(book := io.BytesIO(), index=False)
        german = frame.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").encode()
        spaced = frame.to_csv(sep=" ", index=False, na_rep="NA").encode()
        plain = frame.to_csv(index=False).encode()
        return [
            plain,
            book.getvalue(),
            german,
            spaced,
            plain.decode().encode("utf-16"),
            frame.to_parquet(),
            gzip.compress(plain),
        ]

    seeds = [[forms(frame) for frame in pair] for pair in pairs]

    def inputs():
        pair = draw.choice(seeds)
        files = [each[0] for each in pair]
        for side in draw.choice([[0], [1], [0, 1]]):
            change = draw.choice([mutated, mutated, with_cells_changed, with_cells_changed, with_member_changed])
            kinds = {mutated: pair[side], with_cells_changed: pair[side][:1], with_member_changed: pair[side][1:2]}
            files[side] = change(draw.choice(kinds[change]), draw)
        return files

    def attempt(paths):
        keywords = draw.choice([{}, {}, {"repaired": True}, {"run_to_failure": True, "duplicates": "mean"}])
        fleet = tp.Fleet.read(*paths[: draw.choice([1, 2, 2])], **keywords)
        require_sound(fleet)

    return inputs, attempt


def records_target(draw):
    """A plant's five tables in each kind of export, with damaged cells and with keywords in any combination."""
    exports = plant_exports(machines=3, days=700, seed=2)
    base = plant_keywords()
    extras = {
        "as_of": ["2025-01-01", "1990-01-01", 5, "x"],
        "observed_from": ["2024-09-01", "2031-01-01", 5],
        "entry": ["first", "Finished", "Commissioned"],
        "last_good": ["Finished", "Cost"],
        "count": ["Cost", "Order"],
        "group": ["Site", "Type", "flow"],
        "mode": ["Type", "Status"],
        "covariates": [["Cost"], ["Site", "flow"]],
        "missing": [[0], ["Bad", -9999]],
        "limit": ["vibration>=4", ["flow<=110", "flow>=121"]],
        "running_when": ["flow>119", "flow!=x"],
        "merge_within": [3, 1e9],
        "repaired": [True, False],
        "run_to_failure": [True],
        "duplicates": ["mean"],
        "life": ["Order"],
        "time_format": ["s", "excel", "%Y-%m-%d", "%d.%m.%y %H"],
        "alarm_memory": [1e-9, 1e9],
    }
    texts = [frame.iloc[:: len(frame) // 40 + 1].to_csv(index=False).encode() for frame in exports.values()]
    book = xlwt.Workbook()
    sheet = book.add_sheet("events")
    for i, line in enumerate(texts[1].decode().splitlines()):
        for j, cell in enumerate(line.split(",")):
            sheet.write(i, j, cell)
    book.save(binary := io.BytesIO())
    rows = "".join(
        f"<Row>{''.join(f'<Cell><Data>{cell}</Data></Cell>' for cell in line.split(','))}</Row>"
        for line in texts[1].decode().splitlines()
    )
    space = "urn:schemas-microsoft-com:office:spreadsheet"
    xml = f'<Workbook xmlns="{space}"><Worksheet><Table>{rows}</Table></Worksheet></Workbook>'.encode()

    def inputs():
        files = list(texts)
        for side in draw.sample(range(len(files)), draw.choice([0, 0, 0, 1, 1, 2])):
            files[side] = draw.choice([mutated, with_cells_changed])(files[side], draw)
        if draw.random() < 0.1:
            files[1] = mutated(draw.choice([binary.getvalue(), xml]), draw)
        return files

    def attempt(paths):
        keywords = dict(base)
        keywords |= {key: draw.choice(extras[key]) for key in draw.sample(list(extras), draw.choice([0, 1, 1, 2, 4]))}
        for key in draw.sample(list(keywords), draw.choice([0, 0, 0, 1])):
            text = mutated(str(keywords.pop(key)).encode(), draw).decode(errors="replace")
            keywords |= {key: text} if draw.random() < 0.5 else {}
        tables = {title: path for title, path in zip(exports, paths, strict=True) if draw.random() < 0.85}
        needs = {"assets": ["installed"], "alarms": ["alarm_code"], "readings": ["tag_pattern"]}
        needs["events"] = ["event_time", "failed", "failure_values", "renewal_values", "where", "component"]
        dropped = [key for title, keys in needs.items() if title not in tables for key in keys]
        dropped += draw.choice([[], [], ["component"], ["component", "renewal_values"]])
        keywords = {key: value for key, value in keywords.items() if key not in dropped}
        try:
            fleet = tp.Fleet.read(**tables, **keywords)
        except DataError:
            if draw.random() < 0.1:
                with (
                    contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())),
                    contextlib.redirect_stderr(io.StringIO()),
                ):
                    flags = [f"--{title}={path}" for title, path in list(tables.items())[1:]]
                    torchprog_main(["check", str(paths[0]), *flags])
            raise
        except Exception as error:
            error.add_note(f"{list(tables)} {keywords}")
            raise
        require_sound(fleet)

    return inputs, attempt


def require_sound(fleet):
    assert np.isfinite(fleet.times).all() and np.isfinite(fleet.age).all() and not np.isinf(fleet.values).any()
    assert (fleet.times <= fleet.age[fleet.owner]).all() and len(set(fleet.units)) == len(fleet)
    assert (fleet.times >= 0).all() and (
        (fleet.entry >= 0) & (fleet.entry <= fleet.sound) & (fleet.sound <= fleet.age)
    ).all()
    fleet.to_frames()
    if fleet.failed.any() and fleet.age.any():
        Schema.fit(fleet).apply(fleet)


def model_target(draw):
    import torch

    fleet, seeds = tp.Fleet.from_frames(*pump_tables(14, 2), conditions=["current"]), []
    models = [tp.AgeOnly(), tp.CoxPH(), tp.CoxVARX(), tp.MFGPCox(), tp.LifeClock(members=2), tp.DeepSurv(max_epochs=2)]
    with tempfile.TemporaryDirectory() as folder:
        for model in [*(each.fit(fleet) for each in models), tp.HealthModel().fit(tp.simulate_chiller())]:
            model.save(path := Path(folder) / "model")
            seeds.append(path.read_bytes())

    def with_value_changed(data, draw):
        node = content = torch.load(io.BytesIO(data), weights_only=True)
        key = draw.choice(["state"] * 6 + list(content))
        while isinstance(node[key], dict | list) and node[key] and draw.random() < 0.9:
            node = node[key]
            key = draw.choice(list(node) if isinstance(node, dict) else range(len(node)))
        old = node[key]
        tensors = [old.flatten()[1:], old[None], old * 0, old * torch.nan, old.long()] if torch.is_tensor(old) else []
        node[key] = draw.choice(VALUES + 2 * tensors)
        torch.save(content, buffer := io.BytesIO())
        return buffer.getvalue()

    def inputs():
        return [draw.choice([mutated, with_member_changed, with_value_changed])(draw.choice(seeds), draw)]

    return inputs, lambda paths: tp.load(paths[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("target", choices=["tables", "records", "models"])
    parser.add_argument("--seconds", type=float, default=60, help="of processor time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    folder = arguments.out or Path(tempfile.mkdtemp(prefix="fuzz-"))
    folder.mkdir(exist_ok=True)
    inputs, attempt = {"tables": table_target, "records": records_target, "models": model_target}[arguments.target](
        random.Random(arguments.seed)
    )
    counts, findings, end = {"read": 0, "refused": 0}, set(), time.process_time() + arguments.seconds
    while (start := time.process_time()) < end:
        paths = []
        for i, data in enumerate(inputs()):
            paths.append(folder / f"input-{len(findings)}-{i}")
            paths[-1].write_bytes(data)
        try:
            attempt(paths)
            counts["read"] += 1
            assert time.process_time() - start < SLOW_SECONDS, "slow"
        except TorchprogError:
            counts["refused"] += 1
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
            if (place := (type(error).__name__, last.filename, last.lineno)) not in findings:
                findings.add(place)
                print(f"{paths[0]}: {place}: {str(error)[:200]} {getattr(error, '__notes__', '')}", flush=True)
    print(f"{counts['read']} read, {counts['refused']} refused, {len(findings)} kinds of finding.")
    return bool(findings)


if __name__ == "__main__":
    raise SystemExit(main())
