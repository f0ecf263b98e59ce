"""Check the shapes that the source's annotations state, on every call that the tests make.

jaxtyping's own hook would check before a call, and so hide the errors that users get for a wrong
shape. Here a call is checked once it has returned. Under `jit` that costs nothing after tracing.
"""

import ast
import functools
import importlib.machinery
import inspect
import sys
import types
import typing

import jaxtyping


def _options(annotation):
    """The shapes that an annotation allows, on any kind of array."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return [option for part in typing.get_args(annotation) for option in _options(part)]
    if inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray):
        return [jaxtyping.Shaped[typing.Any, annotation.dim_str]]
    return []


def _misfits(annotation, value):
    if typing.get_origin(annotation) is tuple and isinstance(value, tuple):
        for part, each in zip(typing.get_args(annotation), value, strict=False):
            yield from _misfits(part, each)
    elif hasattr(value, "dtype") and hasattr(value, "shape") and (options := _options(annotation)):
        try:
            if not any(isinstance(value, option) for option in options):
                yield f"{value.shape} is not {options[0].dim_str!r}"
        except jaxtyping.AnnotationError:  # A size such as "steps-1", where nothing gives steps.
            return


def checked(function):
    hints = function.__annotations__
    if "jaxtyping" not in repr(hints):
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        result = function(*args, **kwargs)
        values = signature.bind(*args, **kwargs).arguments | {"return": result}
        with jaxtyping.jaxtyped("context"):
            wrong = [f"{n}: {m}" for n, x in values.items() for m in _misfits(hints.get(n), x)]
        assert not wrong, f"{function.__module__}.{function.__qualname__}: {'; '.join(wrong)}"
        return result

    return wrapper


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname):
        tree = ast.parse(self.get_source(fullname))
        classes = [node.body for node in tree.body if isinstance(node, ast.ClassDef)]
        for node in (node for body in (tree.body, *classes) for node in body):
            if isinstance(node, ast.FunctionDef):
                name = ast.Name("_shapes_checked", ast.Load())
                node.decorator_list.append(ast.copy_location(name, node))
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module._shapes_checked = checked
        super().exec_module(module)


class _Finder(importlib.machinery.PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        spec = super().find_spec(name, path, target) if name.startswith("jaxssm.") else None
        if spec:
            spec.loader = _Loader(name, spec.origin)
        return spec


def install():
    sys.meta_path.insert(0, _Finder)
