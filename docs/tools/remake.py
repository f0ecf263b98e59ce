"""Remake the outputs and pictures of the manual: `python docs/tools/remake.py FILE...`.

A page's `python` blocks run in order, in an empty folder. A `text` block directly below one is
replaced by what it prints. An `sh` block runs only if it has such a block below it. Each picture
that the code saves and the page shows goes to `docs/pictures/`. A notebook is run in place.
"""

import base64
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

PICTURES = Path(__file__).resolve().parents[1] / "pictures"
BLOCK = re.compile(
    r"^(?P<block>```(?P<language>python|sh)\n(?P<code>(?:(?!```).*\n)*)```\n)"
    r"(?P<output>\n```text.*\n(?:(?!```).*\n)*```\n)?",
    re.MULTILINE,
)
RECORDING = re.compile(r"\bS\S+R\S+\.edf")  # a run of PhysioNet's eegmmidb


def link_recordings(path: Path) -> None:
    if RECORDING.search(path.read_text()):
        folder = os.environ.get("JAXSSM_DATA") or sys.exit(f"{path.name} needs JAXSSM_DATA.")
        for file in Path(folder).glob("motor-imagery/*.edf"):
            Path(file.name).symlink_to(file)


def remake_page(page: Path) -> None:
    text, names = page.read_text(), {}

    def run(match: re.Match[str]) -> str:
        printed = io.StringIO()
        if match["language"] == "python":
            with contextlib.redirect_stdout(printed):
                exec(match["code"], names)
        elif match["output"]:
            printed.write(subprocess.check_output(["sh", "-ec", match["code"]], text=True))
        if not match["output"]:
            return match["block"]
        lines = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        return f'{match["block"]}\n```text title="Output"\n{lines}\n```\n'

    page.write_text(BLOCK.sub(run, text))
    for picture in Path().glob("*.png"):
        if f"pictures/{picture.name}" in text:
            (PICTURES / picture.name).write_bytes(smaller(picture.read_bytes()))


def remake_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, record_timing=False).execute()
    tidy(notebook)
    nbformat.write(notebook, path)


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Shrink the pictures, and move warnings, which name local paths, to the terminal."""
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                sys.stderr.write(output.text)
                cell.outputs.remove(output)
            elif png := output.get("data", {}).get("image/png"):
                output.data["image/png"] = base64.b64encode(smaller(base64.b64decode(png))).decode()


def smaller(png: bytes) -> bytes:
    picture, saved = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(saved, "png", optimize=True)
    return saved.getvalue()


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if "JAXSSM_DATA" in os.environ:
        os.environ["JAXSSM_DATA"] = os.path.abspath(os.environ["JAXSSM_DATA"])
    match [Path(name).resolve() for name in sys.argv[1:]]:
        case []:
            sys.exit(__doc__)
        case [path]:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                link_recordings(path)
                (remake_notebook if path.suffix == ".ipynb" else remake_page)(path)
        case paths:  # A page may change JAX's settings, so each gets a process of its own.
            for path in paths:
                subprocess.run([sys.executable, __file__, path], check=True)
