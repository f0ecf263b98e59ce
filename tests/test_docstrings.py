"""Whatever is public says what it takes, gives and raises, and its examples run."""

import ast
import doctest
import enum
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import pytest

REFERENCE = Path(__file__).parents[1] / "docs/reference.md"
SIBLING = re.compile(r"(?:arguments?\b[^.`]* are those|with the arguments) of `([\w.]+)`")


def public():
    """Each public function, class and method once, with where to look up a name that it cites."""
    seen = set()
    for package in map(
        importlib.import_module, re.findall(r"^::: (\S+)", REFERENCE.read_text(), re.M)
    ):
        for short in package.__all__:
            name, value = f"{package.__name__}.{short}", getattr(package, short)
            found = {name: value}
            if inspect.isclass(value):
                members = inspect.getmembers(value, callable)
                found |= {f"{name}.{key}": member for key, member in members if key[0] != "_"}
            for name, each in found.items():
                plain = inspect.unwrap(getattr(each, "__func__", each))
                ours = str(getattr(plain, "__module__", "")).startswith("jaxssm.")
                if ours and plain not in seen:
                    seen.add(plain)
                    yield name, (plain, (value, package, inspect.getmodule(plain)))


PUBLIC = dict(public())
EXAMPLES = [name for name, (value, _) in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def section(value, title):
    found = re.search(rf"^{title}:\n((?: +.*\n?)+)", inspect.cleandoc(value.__doc__ or ""), re.M)
    return found[1] if found else ""


def sibling(value, scopes):
    """The function to which the docstring refers for its arguments, if any."""
    if cited := SIBLING.search(" ".join((value.__doc__ or "").split())):
        first, *rest = cited[1].split(".")
        found = next(getattr(scope, first) for scope in scopes if hasattr(scope, first))
        return getattr(found, rest[0]) if rest else found
    return None


def arguments(value):
    return set(inspect.signature(value).parameters) - {"self", "cls"}


def described(value, scopes):
    if not value.__module__.startswith("jaxssm."):  # The interface of another library.
        return arguments(value)
    entries = section(value, "Args") + section(value, "Attributes")
    names = set(re.findall(r"^    \**(\w+):", entries, re.M))
    names |= set(re.findall(r"`(\w+)`", (value.__doc__ or "").partition("\n")[0]))
    other = sibling(value, scopes)
    return names | described(other, scopes) if other else names


def gaps(value, scopes):
    if not value.__doc__:
        yield "a docstring"
    if isinstance(value, enum.EnumType):
        return
    given = arguments(value)
    if not any(name.startswith("_") for name in given):  # Otherwise only jaxssm constructs it.
        yield from sorted(given - described(value, scopes))
    if not inspect.isclass(value):
        if inspect.signature(value).return_annotation and not section(value, "Returns"):
            yield "Returns"
        body = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(value))))
        if any(isinstance(node, ast.Raise) for node in body) and not section(value, "Raises"):
            yield "Raises"


def test_each_docstring_covers_the_arguments_the_result_and_the_errors():
    assert {"jaxssm.decompose", "jaxssm.lgssm.Stream.start", "jaxssm.ica.fit"} <= set(PUBLIC)
    assert not {name: found for name, each in PUBLIC.items() if (found := list(gaps(*each)))}


def test_the_main_functions_have_examples():
    assert {"jaxssm.decompose", "jaxssm.Decomposition.apply", "jaxssm.hmm.smooth"} <= set(EXAMPLES)


@pytest.mark.examples
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name):
    # With no globals, an example must import all that it uses, as its reader must.
    example = doctest.DocTestParser().get_doctest(PUBLIC[name][0].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
