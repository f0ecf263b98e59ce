"""A program for any number of devices or hosts, as `python -m` runs it. It saves what it finds."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxssm
from jaxssm import factorial, lgssm
from jaxssm.cli import main
from tests.lgssm import dense

FREQUENCIES, LENGTHS = np.array([6.0, 21.0]), np.array([64, 50, 64, 64, 41, 64])
SOURCES = [jaxssm.Source(f, dynamics="oscillator", reach=4) for f in (8, 19)]
TRUTH = dense.rotations(0.97, 2 * np.pi * FREQUENCIES / 100, 3, noise=0.1)
BAD = 3


def subject(n, steps):
    patterns = np.random.default_rng(n).normal(size=(3, 4)) * np.tile([1, 0], 2)
    return dense.draw(TRUTH.replace(emission=2 * patterns), steps, seed=n)


def cohort():
    y = np.stack([subject(n, 256).reshape(4, 64, 3) * 10.0**-n for n in range(len(LENGTHS))])
    y[BAD, 0, 5] = np.nan
    return y


def shared_fit():
    mesh = Mesh(jax.devices(), "subjects")
    given = cohort(), LENGTHS
    if (hosts := jax.process_count()) > 1:  # Each host has only its own subjects.
        own = [np.split(part, hosts)[jax.process_index()] for part in given]
        sharding = NamedSharding(mesh, PartitionSpec("subjects"))
        given = jax.make_array_from_process_local_data(sharding, own)
    y, length = given
    start = jaxssm.map_subjects(lambda y, n: factorial.initialize(y, SOURCES, 100, length=n), mesh)
    found = factorial.fit_shared(start(y, length), y, length=length, tolerance=1e-10)
    return process_allgather(found, tiled=True)


def separate_likelihoods():
    each = jaxssm.map_subjects(lambda y: lgssm.log_likelihood(TRUTH, y[0], method="scan"))
    return process_allgather(each(cohort()), tiled=True)


def arguments(folder, out):
    return ["decompose", f"{folder}/in", "--out", out, "--sfreq", "100", "--sources", "6,21"]


def launch(folder, name, devices=1, **variables):
    variables |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-m", __name__, folder, name]
    return subprocess.Popen(command, env=os.environ | variables, cwd=Path(__file__).parents[3])


def on_two_hosts(folder, name):
    """As srun would start them. JAX makes its port from the job's number."""
    for job in range(os.getpid() % 2048, 4096):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", 2**16 - 4096 + job))
                break
            except OSError:
                continue
    step = {"SLURM_JOB_ID": str(job), "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    step["JAX_COORDINATOR_BIND_ADDRESS"] = f"127.0.0.1:{2**16 - 4096 + job}"
    tasks = [launch(folder, name, SLURM_PROCID=n, SLURM_LOCALID=n, **step) for n in "01"]
    try:
        return [task.wait(300) for task in tasks]
    finally:
        for task in tasks:
            task.kill()


if __name__ == "__main__":
    folder, name = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    slurm = "SLURM_JOB_ID" in os.environ
    if name == "command":
        sys.exit(main(arguments(folder, f"{folder}/{name}") + ["--slurm"] * slurm))
    if slurm:
        jax.distributed.initialize(cluster_detection_method="slurm")
    found, likelihoods = shared_fit(), separate_likelihoods()
    if jax.process_index() == 0:
        leaves = found.trace, found.status, found.params.transitions, likelihoods
        np.savez(f"{folder}/{name}", *leaves, devices=jax.device_count())
