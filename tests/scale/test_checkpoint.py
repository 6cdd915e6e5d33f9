import io
import itertools
import os
import stat
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmix as jm

RANDOM = np.random.default_rng(0)
X = np.concatenate([RANDOM.poisson(2, 300), RANDOM.poisson(5, 200)])


def fit(path, batches=lambda: np.split(X, 5), family=None, rate=(1, 3), **options):
    family = family or jm.Poisson()
    start = jm.Mixture.create(family, np.ones(len(rate)) / len(rate), rate=rate)
    return jm.fit_stream(family, batches, checkpoint=path, **{"init": start, **options})


def counting(calls):
    return lambda: (next(calls), np.split(X, 5))[1]


def assert_identical(got, expected):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "fit.npz"
    return path, fit(path)


def test_a_killed_fit_resumes_to_the_same_result(tmp_path, finished):
    path, expected = tmp_path / "fit.npz", finished[1]
    environment = {**os.environ, "PYTHONPATH": str(Path(jm.__file__).parents[1])}
    command = [sys.executable, __file__, str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as child:
        try:
            assert child.stdout.readline().strip() == b"mid-pass"
        finally:
            child.kill()
    assert child.returncode != 0
    calls = itertools.count()
    assert_identical(fit(path, counting(calls)), expected)
    assert next(calls) == 2 + (expected.n_iter + 1) - 5  # two checks, and only the passes left


def test_every_saved_state_resumes_to_the_same_result(tmp_path, finished):
    path, saved = tmp_path / "fit.npz", []

    def batches():
        saved.extend([path.read_bytes()] if path.exists() else [])
        return np.split(X, 5)

    fit(path, batches)
    assert len(saved) == finished[1].n_iter + 1 > 10
    for contents in [*saved[:10], path.read_bytes()]:
        path.write_bytes(contents)
        assert_identical(fit(path), finished[1])


def test_a_write_that_is_cut_short_leaves_the_last_state(tmp_path, finished, monkeypatch):
    path, writes = tmp_path / "fit.npz", itertools.count()

    def fsync(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and next(writes) == 3:
            os.ftruncate(descriptor, 100)
            raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="disk full"):
        fit(path)
    assert_identical(fit(path), finished[1])


class Twin(jm.Poisson):
    """It prints as its parent does, but has another density."""

    def __repr__(self):
        return repr(jm.Poisson())

    def log_prob(self, params, x):
        return super().log_prob(params, x) - 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"batches": lambda: [X + (np.arange(500) == 7)]}, "data"),
        ({"batches": lambda: [X.astype(np.float32)]}, "data"),
        ({"family": jm.Exponential()}, "family differs"),
        ({"rate": (1, 3, 5)}, "number of components"),
        ({"rate": (1, 4)}, "start"),
        ({"tol": 1e-3}, "tol"),
        ({"accelerate": False}, "accelerate"),
        ({"family": Twin()}, "family gives another likelihood"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(finished, change, message):
    before = finished[0].read_bytes()
    with pytest.raises(ValueError, match=f"another problem: its {message}"):
        fit(finished[0], **change)
    assert finished[0].read_bytes() == before


def test_other_files_are_refused_and_kept(tmp_path, finished):
    path = tmp_path / "fit.npz"
    np.savez(path, problem=np.array([{}], object))  # only pickle could read it
    for contents in (path.read_bytes(), b"", b"notes", finished[0].read_bytes()[:-50]):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="is not a checkpoint"):
            fit(path)
        assert path.read_bytes() == contents


def rewritten(source, path, name, shape, descr):
    """A copy of a checkpoint in which one array declares another shape and type."""
    header = io.BytesIO()
    fields = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        members = {member: old.read(member) for member in old.namelist()}
        members[name or old.namelist()[-1]] = header.getvalue()
        for member, contents in members.items():
            new.writestr(member, contents)


@pytest.mark.parametrize(
    ("name", "shape", "descr", "message"),
    [
        (None, (2**50,), "<f8", "another version"),
        ("extra.npy", (2**50,), "<f8", "another version"),
        ("problem.npy", (2**50,), "<U1", "not a checkpoint"),
        ("problem.npy", (), "<U500000000", "not a checkpoint"),
    ],
)
def test_declared_shapes_are_checked_before_arrays_are_read(
    tmp_path, finished, monkeypatch, name, shape, descr, message
):
    path, reads, read = tmp_path / "fit.npz", [], np.lib.format.read_array
    rewritten(finished[0], path, name, shape, descr)
    monkeypatch.setattr(
        np.lib.format, "read_array", lambda f, **k: reads.append(f.name) or read(f, **k)
    )
    with pytest.raises(ValueError, match=message):
        fit(path)
    assert reads == ([] if name == "problem.npy" else ["problem.npy"])


def test_a_compressed_archive_is_refused(tmp_path, finished):
    with np.load(finished[0]) as arrays:
        np.savez_compressed(tmp_path / "fit.npz", **arrays)
    with pytest.raises(ValueError, match="is not a checkpoint"):
        fit(tmp_path / "fit.npz")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_before_reading(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="regular file"):
        fit(tmp_path / "pipe", batches=lambda: 1 / 0)


def test_a_path_that_cannot_be_written_is_refused_before_reading(tmp_path):
    with pytest.raises(ValueError, match="folder that exists"):
        fit(tmp_path / "absent" / "fit.npz", batches=lambda: 1 / 0)


def _stall_in_the_sixth_pass(path):
    calls = itertools.count()

    def batches():
        yield from np.split(X, 5)[:2]
        if next(calls) == 6:
            print("mid-pass", flush=True)
            time.sleep(120)
        yield from np.split(X, 5)[2:]

    jax.config.update("jax_enable_x64", True)
    fit(path, batches)


if __name__ == "__main__":
    _stall_in_the_sixth_pass(sys.argv[1])
