"""What a release offered keeps working, and editors can see it."""

import importlib.util
import json
import re
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import pytest

import torchprog as tp
from torchprog.cli.main import main
from torchprog.exports import EXPORTS

ROOT = Path(__file__).parents[1]
RELEASED = json.loads((ROOT / "tests/fixtures/released.json").read_text())
spec = importlib.util.spec_from_file_location("interface", ROOT / "tests/fixtures/interface.py")
spec.loader.exec_module(interface := importlib.util.module_from_spec(spec))


def breaks(old, new):
    """How a call that fitted the old parameters could fail, or mean something else, under the new ones."""
    by_name = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if name not in by_name:
            yield f"{name} is gone"
        elif kind == "POSITIONAL_OR_KEYWORD" and by_name[name][:2] != (position, kind):
            yield f"{name} has moved"
        elif default != "required" and by_name[name][2] != default:
            yield f"{name} has another default"
    known = {name for name, *_ in old}
    for name, kind, default in new:
        if name not in known and default == "required" and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def test_every_released_name_imports_silently_and_takes_its_old_arguments():
    with warnings.catch_warnings(record=True, action="always") as caught:
        now = {path: interface.signature(path) for path in RELEASED["names"]}
    assert [each.message for each in caught if "site-packages" not in each.filename] == []
    assert [
        f"{path}: {each}" for path, old in RELEASED["names"].items() if old for each in breaks(old, now[path])
    ] == []


@pytest.mark.parametrize(
    "changed", [lambda a: 0, lambda b=1, a=0: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_changed_signature_is_found(changed):
    old = interface.parameters(lambda a, b=1: 0)
    assert list(breaks(old, interface.parameters(changed)))
    assert not list(breaks(old, interface.parameters(lambda a=0, b=1, c=2: 0)))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_released_flag_is_there_and_no_other_is_required(command):
    old, new = RELEASED["flags"][command], interface.flags(command)
    assert set(old) <= set(new)
    assert [flag for flag, required in new.items() if required and not old.get(flag)] == []


def test_every_released_keyword_is_there():
    assert set(RELEASED["keywords"]) <= set(interface.keywords())


def test_dir_shows_the_public_names():
    assert sorted(tp.__all__) == sorted(EXPORTS) == [name for name in dir(tp) if name[0] != "_"]


def test_the_version_is_the_projects(capsys):
    assert tp.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"torchprog {tp.__version__}\n"


def test_a_type_checker_sees_every_name_and_catches_a_typo(tmp_path):
    lines = [f"reveal_type(tp.{name})" for name in EXPORTS]
    (script := tmp_path / "user.py").write_text(
        "\n".join(["import torchprog as tp", *lines, "tp.Stak()", "tp.Stack(sed=1)"])
    )
    # Without the libraries' own types, which take a minute to read.
    options = ["--no-site-packages", "--follow-imports=silent", f"--cache-dir={tmp_path}"]
    found = subprocess.run([sys.executable, "-m", "mypy", *options, script], cwd=ROOT, capture_output=True, text=True)
    revealed = re.findall(r'Revealed type is "(.*)"', found.stdout)
    assert len(revealed) == len(EXPORTS) and all(each.startswith("def (") for each in revealed)
    assert 'no attribute "Stak"' in found.stdout and 'Unexpected keyword argument "sed"' in found.stdout
