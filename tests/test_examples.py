"""The manual's examples and the notebooks, each in a new process. `make docs` runs these."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.examples, pytest.mark.timeout(1200)]

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
RECORDING = re.compile(r"\bS\S+R\S+\.edf")  # a run of PhysioNet's eegmmidb
PICTURE = re.compile(r"\]\(pictures/(.*?)\)")


@pytest.fixture(autouse=True)
def one_blas_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # Two examples run at once.


def link_recordings(code, folder):
    """Put the recordings that the code names where a reader would have downloaded them."""
    if RECORDING.search(code):
        if not (files := list(Path(os.environ.get("JAXSSM_DATA", "")).glob("motor-imagery/*.edf"))):
            pytest.skip("needs motor-imagery/ in JAXSSM_DATA")
        for file in files:
            (folder / file.name).symlink_to(file.resolve())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_a_pages_examples_run_in_order(page, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("\n".join(BLOCK.findall(page.read_text())))
    link_recordings(script.read_text(), tmp_path)
    ended = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert not re.search(r"\bnan\b", ended.stdout)
    assert set(PICTURE.findall(page.read_text())) <= {path.name for path in tmp_path.glob("*.png")}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs_and_draws(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    link_recordings("\n".join(cell.source for cell in notebook.cells), tmp_path)
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    client.execute(env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
