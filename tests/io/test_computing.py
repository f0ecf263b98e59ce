import os
import subprocess
import sys
import time
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssm.io import _cache, _computing, computing


def test_programs_are_kept_on_disk_during_a_workflow_and_not_after(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_computing, "_LEAST_SECONDS", 0)
    before = dict(jax.config.values)
    with computing(), computing():
        jax.jit(lambda x: x * 1.25)(jnp.ones(3))
    assert (kept := list(tmp_path.glob("jaxssm/*-cache"))) and jax.config.values == before
    jax.jit(lambda x: x * 2.25)(jnp.ones(3))
    assert list(tmp_path.glob("jaxssm/*-cache")) == kept


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[::-1]])
def test_a_damaged_program_is_replaced_without_a_word(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_computing, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(_cache, "_PATIENCE", 0)

    def run():
        with computing():
            assert jax.jit(lambda x: x * 3.25)(np.float64(2)) == 6.5
        (file,) = tmp_path.glob("jaxssm/jit__lambda*-cache")
        return file

    written = run().stat().st_mtime_ns
    file = run()
    assert file.stat().st_mtime_ns == written
    file.write_bytes(damaged := damage(file.read_bytes()))
    assert run().read_bytes() != damaged


def test_the_entries_used_least_lately_make_room(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_cache, "_MOST_BYTES", 250)
    monkeypatch.setattr(_cache, "_is_whole", lambda file: True)
    folder = _cache.cache_folder()
    for name, used in {"a-cache": 5, "b-cache": 2, "c.stage": 3, "d.stage": 4, "notes": 1}.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (used, 0))
    with computing():
        assert {x.name for x in folder.iterdir()} == {"a-cache", "d.stage", "notes", "checked"}


def test_a_cache_that_cannot_be_made_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with jax.enable_x64(False), computing():
        assert jnp.ones(1).dtype == "float64"


@pytest.mark.slow
def test_a_process_waits_only_for_the_entry_that_another_is_making(tmp_path, monkeypatch):
    def wait_for(entry):
        start = time.monotonic()
        with _cache.first_or_after(entry):
            return time.monotonic() - start

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_cache, "_LONGEST_WAIT", 1)
    hold = f"fcntl.lockf(file, fcntl.LOCK_EX, 1, {zlib.crc32(b'a') // 2}); print(); input()"
    script = f"import fcntl, sys; file = open(sys.argv[1], 'w'); {hold}"
    command = [sys.executable, "-uc", script, _cache.cache_folder() / "lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert wait_for("b") < 1 <= wait_for("a")
        other.kill()
    assert wait_for("a") < 1
