"""What is public stays. After adding to it, run this file to extend surface.txt."""

import enum
import importlib
import inspect
import re
from pathlib import Path

import typer

import jaxssm
from jaxssm.cli import make_app

RECORD = Path(__file__).with_name("surface.txt")
SOURCE = Path(jaxssm.__file__).parent
PACKAGES = re.findall(r"^::: (\S+)", (RECORD.parents[2] / "docs/reference.md").read_text(), re.M)


def arguments(name, function):
    """A line for each, so that a new optional argument changes no line that was there."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if any(parameter.startswith("_") for parameter in required):  # Only jaxssm constructs it.
        return
    yield f"{name}({', '.join(required)})"
    for place, parameter in enumerate(parameters):
        if parameter.default is not parameter.empty and not parameter.name.startswith("_"):
            where = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
            yield f"{name} [{where}] {parameter.name}={parameter.default!r}"


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxssm.")]
    for member in {m for base in ours for m in (*vars(base), *inspect.get_annotations(base))}:
        if not member.startswith("_") and not member.endswith("_request"):
            if inspect.isroutine(value := getattr(kind, member, None)) and callable(value):
                yield from arguments(f"{name}.{member}", value)
            else:
                yield f"{name}.{member}" + (
                    f" = {value.value}" if isinstance(value, enum.Enum) else ""
                )


def surface():
    for package in map(importlib.import_module, PACKAGES):
        for short in package.__all__:
            name, value = f"{package.__name__}.{short}", getattr(package, short)
            if not callable(value):
                yield name
            elif not isinstance(value, enum.EnumType):
                yield from arguments(name, value)
            if inspect.isclass(value):
                yield from members(name, value)
    app = make_app()
    commands = typer.main.get_command(app).commands
    for function in (command.callback for command in app.registered_commands):
        for flag in commands[function.__name__].params:
            rule = "required" if flag.required else f"default {flag.default!r}"
            listed = re.search(r"Literal\[(.*?)\]", str(function.__annotations__[flag.name]))
            for spelling in (*flag.opts, *flag.secondary_opts):
                call = f"$ jaxssm {function.__name__} {spelling}"
                yield f"{call} takes {flag.nargs}, {rule}"
                yield from (
                    f"{call} {choice}" for choice in (listed[1].split(", ") if listed else ())
                )


def test_the_public_surface_is_the_recorded_one():
    recorded, present = set(RECORD.read_text().splitlines()), set(surface())
    assert not recorded - present, "These were promised, and are gone or changed."
    assert not present - recorded, "These would be public for good. Record them, or hide them."


def test_the_reference_covers_every_public_package():
    inits = SOURCE.glob("*/__init__.py")
    public = {
        init.parent.name for init in inits if re.search(r'__all__ = \[\s*"', init.read_text())
    }
    assert {f"jaxssm.{name}" for name in public - {"cli"}} | {"jaxssm"} == set(PACKAGES)


def test_no_package_reaches_into_anothers_modules():
    for file in SOURCE.rglob("*.py"):
        own = ".".join(file.relative_to(SOURCE.parent).parent.parts)
        reached = set(re.findall(r"from (jaxssm(?:\.[a-z]\w*)+)\._\w+ import", file.read_text()))
        assert all(f"{own}.".startswith(f"{package}.") for package in reached), file


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted({*RECORD.read_text().splitlines(), *surface()})) + "\n")
