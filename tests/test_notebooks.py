"""The notebooks run, in this process, which spares a kernel and another import of torch."""

import ast
import io
from pathlib import Path

import nbformat
import pytest
from matplotlib.figure import Figure

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_outside_data(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCHPROG_DATA", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    names, shown = {"__name__": "__main__"}, []
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        tree = ast.parse(cell.source.replace("%matplotlib inline", ""))
        last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else ast.parse("None").body[0].value
        exec(compile(tree, path.name, "exec"), names)
        result = eval(compile(ast.Expression(last), path.name, "eval"), names)
        if isinstance(result, Figure):
            result.savefig(io.BytesIO(), dpi=30)
        shown.append(repr(result))
    assert set(shown) != {"None"}
