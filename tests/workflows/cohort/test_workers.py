"""Recordings in other processes, some of which die."""

import functools
import gc
import os
import signal
import socket
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jaxssm.cli import main
from jaxssm.workflows.cohort import Workers
from tests.workflows.cohort.studies import NAMES, cleaned, command, die, make_study

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(scope="module", autouse=True)
def _workers_share_the_compiled_programs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        yield


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = make_study(tmp_path_factory.mktemp("workers"))
    assert main(command(study)) == 0
    return study


def assert_same_study(study, out):
    def files(out):
        return {file.relative_to(study / out) for file in (study / out).rglob("*")}

    assert files(out) == files("out")
    for name in NAMES:
        np.testing.assert_allclose(cleaned(study, name, out), cleaned(study, name), atol=1e-10)


@pytest.mark.slow
def test_two_jobs_give_the_same_study(study):
    assert main(command(study, "--jobs", "2", "--out", f"{study}/jobs")) == 0
    assert_same_study(study, "jobs")


@pytest.mark.slow
def test_a_death_costs_only_its_own_recording(tmp_path):
    deaths = {"always": 9, "never": 0, "once": 1}
    tasks = {name: functools.partial(die, tmp_path / name, n) for name, n in deaths.items()}
    with Workers(2, None, print, print).started(3, 3) as run:
        reasons = dict(run(tasks))
    assert "worker died" in reasons.pop("always") and reasons == {"never": None, "once": None}
    assert [(tmp_path / name).stat().st_size for name in deaths] == [3, 1, 2]


def test_what_a_recording_leaves_in_cycles_is_freed_before_the_next():
    def task(progress):
        cycle = [np.zeros(1)]
        cycle.append(cycle)
        arrays.append(weakref.ref(cycle[0]))
        return "done"

    arrays = []
    gc.collect()  # so that none comes by itself
    with Workers(1, None, print, print).started(1, 1) as run:
        assert dict(run({"one": task})) == {"one": None}
    assert arrays[0]() is None


@pytest.mark.slow
def test_a_cluster_finishes_the_recording_of_a_worker_that_is_killed(study, monkeypatch):
    distributed = pytest.importorskip("distributed")

    def kill_one_in_its_fit():
        processes, deadline = client.run(os.getpid), time.monotonic() + 120
        while time.monotonic() < deadline:
            for worker, tasks in client.call_stack().items():
                if "fit_to_clean" in str(tasks):
                    os.kill(processes[worker], signal.SIGKILL)
                    return worker
            time.sleep(0.02)
        raise TimeoutError

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        killed = pool.submit(kill_one_in_its_fit)
        monkeypatch.chdir(study)  # The workers stay where they are.
        there = "--scheduler", cluster.scheduler_address
        assert main(command(".", "--out", "cluster", *there)) == 0
        assert killed.result() not in client.nthreads()
    assert_same_study(study, "cluster")


def test_a_cluster_that_cannot_be_used_is_named(study, monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr("jaxssm.workflows.cohort._workers._PATIENCE", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        arguments = command(study, "--out", f"{study}/none", "--scheduler", address)
        assert main(arguments) == 2
        assert f"No Dask scheduler answers at {address}" in capsys.readouterr().err
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert main(arguments) == 2 and "pip install distributed" in capsys.readouterr().err
    assert not (study / "none").exists()
