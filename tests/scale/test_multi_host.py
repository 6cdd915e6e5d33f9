"""Two real processes, which talk over loopback only."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmix as jm
from experiments import multi_host

FAMILY = jm.MultivariateNormal()
START = jm.Mixture.create(FAMILY, [0.2, 0.3, 0.5], mean=multi_host.MEANS / 2, cov=[np.eye(2)] * 3)
TIME_LIMIT = 270  # seconds


def launch(rows, *options):
    """Run the example with these numbers of rows, and return what each process printed."""
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("CPU collectives listen at the host name's address, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "experiments.multi_host", f"--coordinator={address}"]
    # A proxy would take the coordinator's traffic off loopback.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    with contextlib.ExitStack() as stack:
        children, deadline = [], time.monotonic() + TIME_LIMIT
        for i, n in enumerate(rows):
            child = subprocess.Popen(
                [*command, "--processes=2", f"--process={i}", f"--rows={n}", *options],
                cwd=Path(multi_host.__file__).parents[1],
                env={**environment, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
        outputs = [child.communicate(timeout=deadline - time.monotonic())[0] for child in children]
    assert [child.returncode for child in children] == [0, 0], "\n".join(outputs)
    return outputs


def assert_matches_one_process(path, rows, within, **options):
    x = np.concatenate([multi_host.own_rows(i, n) for i, n in enumerate(rows)])
    expected = jm.fit(FAMILY, x, init=START, **options)
    for a, b in zip(*map(jax.tree.leaves, (jm.load(path), expected.mixture)), strict=True):
        np.testing.assert_allclose(a, b, rtol=within, atol=within)
    return expected


@pytest.mark.exhaustive
@pytest.mark.parametrize("rows", [(601, 302), (0, 903)])
def test_two_processes_with_unequal_rows_match_one(tmp_path, rows):
    start, path = tmp_path / "start.jaxmix", tmp_path / "fit.jaxmix"
    jm.save(start, START)
    outputs = launch(rows, f"--init={start}", f"--save={path}")
    expected = assert_matches_one_process(path, rows, 1e-8)
    assert all(f"log-likelihood {float(expected.log_likelihood):.10g}" in o for o in outputs)


@pytest.mark.exhaustive
def test_the_default_start_finds_a_cluster_that_one_process_lacks(tmp_path):
    launch((9001, 5000), f"--save={tmp_path / 'fit.jaxmix'}")
    assert_matches_one_process(tmp_path / "fit.jaxmix", (9001, 5000), 1e-4, tol=1e-12)
