import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmix as jm
from tests.scale import four_devices

USUAL = [
    "eager_fit:auto",
    "uneven_rows:auto",
    "bad_rows_are_named:explicit",
    "evaluation:explicit",
    "work_follows_committed_data:auto",
    "only_statistics_are_exchanged:auto",
    "only_a_bounded_sample_is_gathered:explicit-set",
]
RARER = [
    "weights_with_a_whole_shard_of_garbage:auto",
    "work_follows_the_default_device:auto",
    "the_floor_and_rare_rows_are_those_of_one_device:auto",
]
CHECKS = [
    "jitted_fit",
    "missing_cells_and_labels",
    "default_start",
    "steps",
    "gradients",
    "inference",
    "intervals",
    "boxes_errors_and_entries",
    "only_statistics_are_exchanged",
    "a_pass_exchanges_what_the_manual_says",
]


def run_on_four_devices(jobs, seconds):
    done = subprocess.run(
        [sys.executable, four_devices.__file__, *jobs],
        env={**os.environ, "PYTHONPATH": str(Path(jm.__file__).parents[1]), "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=seconds,
    )
    assert done.returncode == 0, done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.fixture(scope="module")
def outcomes():
    return run_on_four_devices(USUAL, 280)


@pytest.mark.parametrize("job", USUAL)
def test_on_four_devices(outcomes, job):
    assert outcomes[job] == "passed", outcomes[job]


@pytest.mark.exhaustive
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "jobs",
    [
        *([f"{check}:{layout}" for check in CHECKS] for layout in ("auto", "explicit", "mixed")),
        *(
            [f"{check}:{layout}" for layout in four_devices.LAYOUTS]
            for check in ("eager_fit", "jitted_fit", "bad_rows_are_named")
        ),
        RARER,
    ],
    ids=["auto", "explicit", "mixed", "eager", "jitted", "errors", "rarer"],
)
def test_every_check_and_every_layout(jobs):
    outcomes = run_on_four_devices(jobs, 880)
    assert outcomes == dict.fromkeys(jobs, "passed")


def test_collectives_are_found_in_a_compiled_program():
    text = """
      %a = (f64[], f64[2,3]{1,0}) all-reduce(%x, %y), channel_id=1
      %b = f32[400,2]{1,0} all-gather(%z), dimensions={0}
    """
    assert four_devices.exchanges(text) == [("all-reduce", 7), ("all-gather", 800)]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jm.shard_rows([]), ValueError, "no rows"),
        (lambda: jm.shard_rows(np.ones((2, 2, 2))), ValueError, "shape"),
        (lambda: jm.shard_rows([1, 2], sample_weight=[1]), ValueError, "sample_weight"),
        (lambda: jm.shard_rows([1, 2], [1, 1]), TypeError, "mesh"),
        (lambda: jax.jit(jm.shard_rows)(np.ones(2)), TypeError, "outside jit"),
    ],
)
def test_shard_rows_refuses(call, error, message):
    with pytest.raises(error, match=message):
        call()
