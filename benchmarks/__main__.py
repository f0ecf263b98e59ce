"""`python -m benchmarks NAME [ARGUMENT...]` runs one. With `--help`, it says what it takes."""

import ast
import runpy
import sys
from pathlib import Path

HERE = Path(__file__).parent


def runnable() -> dict[str, str]:
    """Each benchmark's docstring. They are not imported, since each needs peers of its own."""
    sources = {file: file.read_text() for file in sorted(HERE.rglob("[a-z]*.py"))}
    return {
        ".".join(file.relative_to(HERE).with_suffix("").parts): ast.get_docstring(ast.parse(text))
        for file, text in sources.items()
        if '__name__ == "__main__"' in text
    }


def main(name: str = "--help", *arguments: str) -> None:
    known = runnable()
    if name == "--help":
        print(__doc__, end="\n\n")
        for each, text in known.items():
            print(f"{each:26}{text.splitlines()[0].split('`python')[0].rstrip(': ')}")
    elif name not in known:
        sys.exit(f"There is no benchmark {name!r}. Choose from {', '.join(known)}.")
    elif "--help" in arguments:
        print(known[name])
    else:
        sys.argv = [name, *arguments]
        runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
