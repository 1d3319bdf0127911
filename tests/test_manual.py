"""The page on a plant's records runs as it is printed."""

import re
import shlex
from pathlib import Path

from torchprog.cli.main import main

PAGE = (Path(__file__).parents[1] / "docs" / "records.md").read_text("utf-8")
FAILED = [3, 2, 1, 3, 3, 0, 1, 3]


def test_every_command_reads_the_rows_above_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in re.findall(r"```(?:csv|yaml) (\S+)\n(.*?)```", PAGE, re.S):
        Path(name).write_text(text)
    statuses = [main(shlex.split(line)) for line in re.findall(r"```sh\ntorchprog (.*)\n```", PAGE)]
    printed = capsys.readouterr()
    assert not any(statuses), printed.err
    assert list(map(int, re.findall(r"^failed +(\d+)", printed.out, re.M))) == FAILED
