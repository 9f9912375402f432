import nbclient
import nbformat
import pytest
from conftest import ROOT


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_from_nothing_and_draws(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in code), "Clear the outputs before committing."
    assert code[0].source.startswith("BUDGET = ")
    code[0].source = 'BUDGET = "smoke"'
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert any("image/png" in shown.get("data", {}) for cell in code for shown in cell.outputs)
