import importlib.metadata
import importlib.util
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import jax
import nbformat
import numpy as np
import pytest
from IPython.core.inputtransformer2 import TransformerManager
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from tiers import slow_or_thorough

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
JAX_VERSION = jax.__version__
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
SHORT_RUN = f"""
import sys
sys.path[:0] = {[str(ROOT), str(ROOT / "tests")]}
import compiling, jaxssm, small_runs
compiling.share_a_cache()
compiling.set_effort(compiling.Effort.ONE_WIDTH)
jaxssm.infer = small_runs.short_infer
"""
SMALL_BENCHMARK = '"--only", "Gillespie", "Bootstrap", "sir_gibbs", "leap", "--sizes", "2"'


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


def test_every_notebook_has_the_same_first_cell():
    assert len({code_cells(nbformat.read(path, 4))[0].source for path in NOTEBOOKS}) == 1


@pytest.fixture
def run_first_cell(monkeypatch):
    """Runs the cell on a mock machine, and gives the arguments that pip would have had."""

    def run(installed=False, plugin=None, gpu=False, backend="cpu"):
        pip_arguments, namespace = [], {}
        # JAX must look for its plugins before they are mocked.
        jax.devices()

        def magic(name, line):
            assert name == "pip"
            pip_arguments.extend(shlex.split(line.format(**namespace)))

        namespace["get_ipython"] = lambda: SimpleNamespace(run_line_magic=magic)
        source = code_cells(nbformat.read(NOTEBOOKS[0], 4))[0].source
        with monkeypatch.context() as patch:
            patch.setattr(importlib.util, "find_spec", lambda name: installed or None)
            patch.setattr(importlib.metadata, "distributions", lambda name: [name == plugin])
            patch.setattr(importlib.metadata, "version", lambda name: JAX_VERSION)
            patch.setattr(shutil, "which", lambda name: name if gpu else None)
            patch.setattr(subprocess, "getoutput", lambda command: "GPU 0: Tesla T4")
            patch.setattr(jax, "default_backend", lambda: backend)
            exec(TransformerManager().transform_cell(source), namespace)
        return pip_arguments

    return run


@pytest.mark.parametrize(
    ("plugin", "gpu", "expected"),
    [
        ("jax-cuda12-plugin", True, ["jax[cuda12]"]),
        ("jax-cuda13-plugin", True, ["jax[cuda13]"]),
        ("jax-cuda12-plugin", False, ["jax[cuda12-local]"]),
        (None, False, []),
    ],
)
def test_the_first_cell_keeps_numpy_and_matches_the_plugin(run_first_cell, plugin, gpu, expected):
    arguments = run_first_cell(plugin=plugin, gpu=gpu)
    assert f"numpy=={np.__version__}" in arguments
    assert [argument for argument in arguments if argument.startswith("jax")] == expected


@pytest.mark.parametrize(
    ("gpu", "backend", "says"), [(True, "cpu", True), (True, "gpu", False), (False, "cpu", False)]
)
def test_the_first_cell_says_when_a_gpu_is_unused(run_first_cell, gpu, backend, says, capsys):
    assert run_first_cell(installed=True, gpu=gpu, backend=backend) == []
    assert ("JAX is not using it" in capsys.readouterr().out) == says


def test_the_first_cell_asks_for_a_restart_if_an_older_jax_is_in_use(run_first_cell, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.7.2")
    with pytest.raises(RuntimeError, match="Restart the session"):
        run_first_cell()


def test_no_lower_bound_is_below_what_jax_itself_needs():
    def lower_bounds(requirements):
        found = (re.fullmatch(r"(\w+)>=([\d.]+)", text) for text in requirements)
        return {match[1]: tuple(map(int, match[2].split("."))) for match in found if match}

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    if not JAX_VERSION.startswith("0.10."):
        pytest.skip("The bounds are those of the oldest JAX that is supported.")
    declared = lower_bounds(project["dependencies"])
    needed = lower_bounds(importlib.metadata.requires("jax"))
    assert all(declared[name] >= needed[name] for name in ("numpy", "scipy"))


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


@pytest.mark.parametrize(
    "path",
    # CI runs the first, and the last, which runs the accelerator's benchmark.
    slow_or_thorough(NOTEBOOKS, lambda number: number in (0, len(NOTEBOOKS) - 1)),
    ids=lambda path: path.stem,
)
def test_a_notebook_runs_and_warns_only_where_it_means_to(path, tmp_path):
    notebook = nbformat.read(path, 4)
    # The notebook's own first cell has to run before jaxssm is imported.
    after_first = notebook.cells.index(code_cells(notebook)[0]) + 1
    notebook.cells.insert(after_first, nbformat.v4.new_code_cell(SHORT_RUN))
    for cell in code_cells(notebook):
        cell.source = cell.source.replace('"--minutes", "9"', SMALL_BENCHMARK)
    # With no installed kernels to find, "python3" is this interpreter.
    specs = KernelSpecManager(kernel_dirs=[])
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    NotebookClient(notebook, km=kernel, timeout=600).execute(cwd=str(tmp_path), cleanup_kc=True)
    for cell in code_cells(notebook):
        stderr = "".join(out.text for out in cell.outputs if out.get("name") == "stderr")
        assert not any("Something failed" in out.get("text", "") for out in cell.outputs), (
            cell.outputs
        )
        warned = bool(re.search(r"Run(time)?Warning", stderr))
        assert warned == ("warns" in cell.metadata.get("tags", [])), f"{cell.source}\n\n{stderr}"
