"""An MkDocs hook that makes a page of each notebook, from its cells and their stored outputs."""

import base64
import json
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"
TABLE = re.compile(r"<table.*?>(.*)</table>", re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        for name, content in _files_of(path):
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def _files_of(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """The notebook itself, its pictures, and its page."""
    yield path.name, path.read_bytes()
    parts = []
    for cell in json.loads(path.read_bytes())["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                name = f"{path.stem}-{len(parts)}.png"
                yield name, base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The figure that the code above draws]({name})")
            elif table := TABLE.search("".join(data.get("text/html", ""))):
                parts.append(f"<table>{table[1]}</table>")  # The theme styles only plain tables.
            else:
                printed = "".join(data["text/plain"]).rstrip()
                parts.append(f'```text title="Output"\n{printed}\n```')
    parts.append(f"[Download this notebook]({path.name}){{download}}")
    yield f"{path.stem}.md", "\n\n".join(parts)
