import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def installs_from(path):
    return re.findall(r'"git\+(.*)"', code_cells(nbformat.read(path, 4))[0].source)


def stamp_a_copy(tmp_path, url):
    copy = shutil.copytree(FOLDER, tmp_path / "notebooks")
    (copy / "repository.txt").write_text(url + "\n")
    return copy, subprocess.run([sys.executable, copy / "stamp.py"], capture_output=True, text=True)


@each_notebook
def test_a_notebook_installs_from_the_one_url(path):
    url = (FOLDER / "repository.txt").read_text().strip()
    assert installs_from(path) == [url], "Run `python notebooks/stamp.py`."


@each_notebook
def test_a_notebook_is_valid_and_holds_no_output(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


def test_stamping_changes_every_url(tmp_path):
    url = "https://example.org/other/jaxssm.git@v1.0"
    copy, run = stamp_a_copy(tmp_path, url)
    assert run.returncode == 0, run.stderr
    assert all(installs_from(copy / path.name) == [url] for path in NOTEBOOKS)


@pytest.mark.parametrize("url", ["", "example.org/jaxssm.git", 'https://example.org/"a b"'])
def test_stamping_refuses_what_is_no_url(url, tmp_path):
    copy, run = stamp_a_copy(tmp_path, url)
    assert run.returncode == 1
    assert "must hold one URL" in run.stderr
    assert all((copy / path.name).read_bytes() == path.read_bytes() for path in NOTEBOOKS)


def test_the_manual_lists_every_notebook():
    listed = re.findall(r"`(\w+\.ipynb)`", (ROOT / "docs" / "notebooks.md").read_text())
    assert NOTEBOOKS
    assert listed == [path.name for path in NOTEBOOKS]


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_and_warns_only_where_it_means_to(path, tmp_path):
    notebook = nbformat.read(path, 4)
    # With no installed kernels to find, "python3" is this interpreter.
    specs = KernelSpecManager(kernel_dirs=[])
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    NotebookClient(notebook, km=kernel, timeout=600).execute(cwd=str(tmp_path), cleanup_kc=True)
    for cell in code_cells(notebook):
        stderr = "".join(out.text for out in cell.outputs if out.get("name") == "stderr")
        warned = bool(re.search(r"Run(time)?Warning", stderr))
        assert warned == ("warns" in cell.metadata.get("tags", [])), f"{cell.source}\n\n{stderr}"
