"""Stages that are exported, kept on disk, and run side by side."""

import numpy as np
import pytest

from jaxssm.io import _programs, in_stages
from jaxssm.numerics import staged

TRACED = []


@staged
def scaled(x, factor):
    TRACED.append(factor)
    return {"scaled": x * factor, "total": x.sum()}


def twice(factor):
    return in_stages(lambda: scaled(scaled(np.arange(3.0), factor)["scaled"], factor))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_programs, "_programs", {})
    TRACED.clear()
    return tmp_path / "jaxssm"


def test_a_stage_is_traced_once_for_each_static_argument_even_across_processes(folder):
    np.testing.assert_array_equal(twice(2)["scaled"], [0, 4, 8])
    _programs._programs.clear()
    assert twice(2)["total"] == 6 and twice(3)["total"] == 9 and TRACED == [2, 3]


@pytest.mark.parametrize("damage", [lambda b: b[:50], lambda b: b[:500] + bytes(8) + b[508:]])
def test_a_damaged_stage_is_made_again(folder, damage):
    twice(2)
    (file,) = folder.glob("*.stage")
    file.write_bytes(damage(file.read_bytes()))
    _programs._programs.clear()
    assert twice(2)["total"] == 6 and TRACED == [2, 2]


def test_only_the_programs_last_used_are_held(monkeypatch):
    monkeypatch.setattr(_programs, "_programs", {})
    monkeypatch.setattr(_programs, "_MOST_PROGRAMS", 2)
    doubled = staged(lambda x: 2 * x)
    for size in (1, 2, 1, 3):
        np.testing.assert_array_equal(in_stages(lambda n=size: doubled(np.ones(n))), [2] * size)
    assert [each.shapes[0].shape for each in _programs._programs.values()] == [(1,), (3,)]
