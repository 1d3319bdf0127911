"""Imports point one way through the layers, and the maths knows nothing of tables, training loops or files."""

import ast
from pathlib import Path

import pytest

import torchprog

PACKAGE = Path(torchprog.__file__).parent
LAYERS = [
    {"errors", "exports"},
    {"gp", "survival", "statespace", "timeseries", "curves"},
    {"files", "data", "prognosis", "calibration"},
    {"models"},
    {"evaluation", "report", "testing"},
    {"cli", "__init__", "__main__"},
]
MATHS = 1
NOT_IN_MATHS = {"pandas", "pyarrow", "lightning", "pytorch_lightning", "matplotlib", "pathlib", "os", "io"}


def layer_of(module):
    name = [*module.split("."), "__init__"][1]
    for rank, names in enumerate(LAYERS):
        if name in names:
            return rank
    return len(LAYERS)  # A public name, such as torchprog.Fleet, or a package that has not been given its layer.


def violations(module, source):
    rank, imported = layer_of(module), []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            imported += ["." * node.level + f"{node.module}.{alias.name}" for alias in node.names]
    for name in imported:
        top = name.partition(".")[0]
        if not top or (top == "torchprog" and layer_of(name) > rank) or (rank <= MATHS and top in NOT_IN_MATHS):
            yield f"{module} imports {name}"
    if rank == len(LAYERS):
        yield f"{module} is in no layer"


def test_the_package_keeps_its_layers():
    modules = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    assert [each for name, path in modules.items() for each in violations(name, path.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("torchprog.gp.kernel", "import pandas as pd"),
        ("torchprog.survival.heads", "from torchprog.data.fleet import Fleet"),
        ("torchprog.data.fleet", "def late():\n    from torchprog import models"),
        ("torchprog.models.base", "from ..report import page"),
        ("torchprog.extras", ""),
    ],
)
def test_a_breach_is_found(module, source):
    assert len(list(violations(module, source))) == 1
