import jupyter_client
import nbclient
import nbformat
import pytest
from conftest import ROOT


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, so that JAX traces their common programs once."""
    manager = jupyter_client.KernelManager(
        client_class="jupyter_client.asynchronous.AsyncKernelClient"
    )
    manager.start_kernel(cwd=ROOT)
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_from_nothing_and_draws(path, kernel, tmp_path):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), "Commit it with the outputs of a whole run."
    assert code[0].source.startswith('BUDGET = "quick"')
    code[0].source = f'import ttosc_jax\n%reset -f\n%cd -q "{tmp_path}"\nBUDGET = "smoke"'
    nbclient.execute(notebook, km=kernel, timeout=600)
    assert any("image/png" in shown.get("data", {}) for cell in code for shown in cell.outputs)
