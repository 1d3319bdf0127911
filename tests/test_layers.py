"""Imports point one way, between folders and between modules, and the maths knows nothing of tables or files."""

import ast
import graphlib
from pathlib import Path

import pytest

import torchprog

PACKAGE = Path(torchprog.__file__).parent
MATHS = {"gp", "survival", "statespace", "timeseries", "curves"}
LAYERS = [
    {"errors", "arrays", "cores"},
    MATHS,
    {"exports", "files"},
    {"reading"},
    {"data"},
    {"prognosis"},
    {"preparation"},
    {"training"},
    {"calibration"},
    {"models"},
    {"evaluation", "planning"},
    {"report"},
    {"__init__"},
    {"cli", "spark", "testing"},
    {"__main__"},
]
NOT_IN_MATHS = {"pandas", "pyarrow", "lightning", "pytorch_lightning", "matplotlib", "pathlib", "os", "io"}
MOST_FILES = 17


def sources():
    return {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
        for path in PACKAGE.rglob("*.py")
    }


def imports(source):
    """Every dotted name that is imported, also inside a function or only for types."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ("." * node.level + f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(module):
    name = [*module.split("."), "__init__"][1]
    name = "__init__" if name == "__version__" else name
    # A public name, such as torchprog.Fleet, or a package that has not been given its layer, is last.
    return next((rank for rank, names in enumerate(LAYERS) if name in names), len(LAYERS))


def violations(module, source):
    rank = layer_of(module)
    for name in imports(source):
        top = name.partition(".")[0]
        if (
            not top
            or (top == "torchprog" and layer_of(name) > rank)
            or (rank <= 1 and top in NOT_IN_MATHS and module != "torchprog.cores")
        ):
            yield f"{module} imports {name}"
    if rank == len(LAYERS):
        yield f"{module} is in no layer"


def circle(modules, depth=None):
    """Modules that import each other in a ring or, with a `depth`, folders of that depth that do. Else None."""
    graph = {}
    for module, source in modules.items():
        for name in imports(source):
            candidates = (name, f"{name}.__init__", (parent := name.rpartition(".")[0]), f"{parent}.__init__")
            if target := next((each for each in candidates if each in modules), None):
                a, b = (".".join(each.split(".")[:depth]) for each in (module, target))
                graph.setdefault(a, set()).update({b} - {a})
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_the_package_keeps_its_layers():
    assert [each for name, source in sources().items() for each in violations(name, source)] == []


@pytest.mark.parametrize("depth", [2, 3, None], ids=["folders", "subfolders", "modules"])
def test_nothing_imports_in_a_circle(depth):
    assert circle(sources(), depth) is None


def test_no_folder_is_crowded():
    for root in (PACKAGE, Path(__file__).parent):
        for folder in {path.parent for path in root.rglob("*.py")}:
            assert len([path for path in folder.glob("*.py") if path.stem != "__init__"]) <= MOST_FILES, folder


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("torchprog.gp.kernel", "import pandas as pd"),
        ("torchprog.survival.heads", "from torchprog.data.fleet import Fleet"),
        ("torchprog.data.fleet", "def late():\n    from torchprog import models"),
        ("torchprog.reading.update", "if TYPE_CHECKING:\n    from torchprog.data.fleet import Fleet"),
        ("torchprog.evaluation.study", "from torchprog.report.plots import plot_prognosis"),
        ("torchprog.models.base", "from ..report import page"),
        ("torchprog.extras", ""),
    ],
)
def test_a_breach_is_found(module, source):
    assert len(list(violations(module, source))) == 1


def test_a_circle_is_found_between_modules_and_between_folders():
    assert circle({"p.a": "from p import b", "p.b": "def late():\n    from p.a import A"})
    folders = {"p.a.x": "from p.b.x import B", "p.b.x": "", "p.b.y": "import p.a.y", "p.a.y": ""}
    assert circle(folders, 2) and not circle(folders)
