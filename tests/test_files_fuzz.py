"""Mutated headers, with right checksums, each give a usable mixture or a `ValueError`.

The work runs in a child process, under hard limits on CPU time and memory. For a longer run, which
also compiles and runs what the suite only traces:

    python tests/test_files_fuzz.py SEED COUNT --run
"""

import collections
import contextlib
import copy
import hashlib
import json
import os
import random
import struct
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmix as jm
from jaxmix.families.abilities import checking, slicing
from jaxmix.families.base import UndefinedError

resource = pytest.importorskip("resource")

MOST_SECONDS = 120  # of CPU time, for a whole run
MOST_ADDRESSES = 2**32  # bytes, beyond what the process has mapped at the start
SIZES = [0, 1, 2, 3, 4, 6, 10**4, 10**7, 2**31, 2**63, 10**30, 10**400, -1]
ODD = [None, True, False, 0.5, float("nan"), "", "diag", "VVV", [], {}, ["a"], {"own": "f"}]
DTYPES = ["float16", "float32", "float64", "int32", "int64", "bool", "object"]
KEYS = ["batched", "own", "dtype", "weights", "mean", "cov", "probs", "low", "family", "self"]
COMBINATORS = ["Heterogeneous", "Independent", "Truncated", "Fixed"]


def valid_files(path):
    """The header and payload of each kept file, and of batches and deeper combinators."""
    eye, half = [np.eye(2)] * 2, [0.5, 0.5]
    held = jm.Fixed(jm.MultivariateNormal(), cov=eye, weights=half)
    noisy = jm.Heterogeneous(jm.Uniform([0, 0], [1, 2]), jm.MultivariateNormal("diag"))
    survey = jm.Independent(jm.Fixed(jm.Categorical(2), probs=half))
    mixtures = [
        jm.Mixture.create(held, half, mean=eye[0], cov=eye).replace(columns=("a", "b")),
        jm.Mixture.create(noisy, half, params=[{}, {"mean": [[0, 1]], "cov": [[1, 2]]}]),
        jm.Mixture.create(survey, half, probs=np.full((2, 3, 2), 0.5)),
    ]
    mixtures += [jax.tree.map(lambda a: np.stack([a] * 3), mixture) for mixture in mixtures]
    files = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("saved/*.jaxmix"))]
    for mixture in mixtures:
        jm.save(path, mixture)
        files.append(path.read_bytes())
    ends = [24 + struct.unpack_from("<I", file, 12)[0] for file in files]
    return [(json.loads(f[24:end]), f[end:-32]) for f, end in zip(files, ends, strict=True)]


def packed(header, payload):
    text = json.dumps(header).encode()
    body = b"\x89JAXMIX\n" + struct.pack("<IIQ", 1, len(text), len(payload)) + text + payload
    return body + hashlib.sha256(body).digest()


def places(node):
    """Each container in a JSON value, with each of its keys."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def mutate(header, donor, rng):
    """Change one place, mostly into something of its own kind, which gets past the first checks."""
    parent, key = rng.choice(list(places(header)))
    old, others = parent[key], list(places(donor))
    alike = [node[at] for node, at in others if at == key] or [old]
    options = [rng.choice(ODD + SIZES), rng.choice(alike), rng.choice(alike)]
    options.append(rng.choice([node[at] for node, at in others]))
    if isinstance(old, int):
        options += [old + 1, old - 1, old + 8, rng.choice(SIZES), rng.choice(SIZES)]
    if isinstance(old, list):
        options += [old[1:], old[:-1], old[::-1], old * rng.choice([2, 3, 30]), [old]]
    if key == "shape":
        options += [rng.choices(SIZES[:n], k=rng.randrange(4)) for n in (4, 4, 13)]
        options += [[rng.choice(SIZES), 0], [0, rng.choice(SIZES)]]
    if key == "dtype":
        options += rng.choices(DTYPES, k=2)
    if key in ("columns", "categories"):
        options += [rng.choices(["a", "b", None, ["a", "b"]], k=rng.randrange(4)) for _ in "abc"]
    if isinstance(old, dict):
        options.append(old | {rng.choice(KEYS): rng.choice([True, *old.values()])})
        options.append(dict(list(old.items())[1:]))
        if "name" in old:
            options += [nested(old, rng) for _ in range(4)]
    if key == "params":
        options.append([old])
    parent[key] = json.loads(json.dumps(rng.choice(options)))


def nested(family, rng):
    name = rng.choice(COMBINATORS)
    held = {"weights": {"dtype": "float64", "shape": rng.choice([[], [2]]), "offset": 0}}
    for _ in range(rng.choice([1, 1, 1, 2, 40, 100])):
        family = {"name": name, "args": [family], "kwargs": held if name == "Fixed" else {}}
    return family


def load_within_memory(path):
    """The mixture, or None if the file is refused."""
    tracemalloc.start()
    try:
        return jm.load(path)
    except ValueError as error:
        assert str(error).startswith("cannot load"), error
        return None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**20 + 200 * path.stat().st_size, f"{peak} bytes"


def last_lane(mixture):
    lane = (*[-1] * (mixture.weights.ndim - 1), ...)
    whole = jax.tree.map(np.asarray, mixture)
    leaves, batch = jax.tree.leaves(whole.family), whole.weights.shape[:-1]
    if all(leaf.shape[: len(batch)] == batch for leaf in leaves):
        return jax.tree.map(lambda a: a[lane], whole)
    return jax.tree.map(lambda a: a[lane], whole.replace(family=None)).replace(family=whole.family)


def program_of(mixture):
    """What tracing depends on."""
    leaves, structure = jax.tree.flatten(mixture.replace(columns=None, categories=None))
    return structure, *(leaf.shape for leaf in leaves)


def use(mixture, run):
    width = slicing.width(mixture.family, mixture.params)
    x = np.ones((3,) if width is None else (3, width))
    call = (lambda fn, *args: jax.block_until_ready(fn(*args))) if run else jax.eval_shape
    with contextlib.suppress(UndefinedError):  # a Multinomial with no number of trials
        drawn = call(lambda own: jm.sample(jax.random.key(0), own, 3)[0], mixture)
        assert drawn.shape == x.shape
    try:
        checking.check_shape(mixture.family, x.shape[1:])
    except ValueError:  # `Mixture.create` allows a Multinomial of one category
        assert width == 1
    else:
        assert call(jm.log_prob, mixture, x).shape == (3,)


def fuzz(seed, count, run, path):
    rng, files, tally, seen = random.Random(seed), valid_files(path), collections.Counter(), set()
    for file in files:
        path.write_bytes(packed(*file))
        seen.add(program_of(last_lane(jm.load(path))))
    for _ in range(count):
        header, payload = copy.deepcopy(rng.choice(files))
        for _ in range(rng.choice([1, 1, 2, 3])):
            mutate(header, rng.choice(files)[0], rng)
        path.write_bytes(packed(header, payload + bytes(rng.choice([0, 0, 256]))))
        try:
            mixture = load_within_memory(path)
            tally["refused" if mixture is None else "opened"] += 1
            if mixture is not None:
                lane = last_lane(mixture)
                assert repr(mixture) and repr(lane)
                if (program := program_of(lane)) not in seen:
                    seen.add(program)
                    # Integer and half-precision arrays come back as saved, for `astype`.
                    use(lane.astype(np.float64), run)
                    tally["used"] += 1
        except Exception as error:
            tally["failed"] += 1
            print(f"{error!r:.300}\n    {json.dumps(header):.1000}", file=sys.stderr)
    return tally


def limit_resources():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    if (statm := Path("/proc/self/statm")).exists():
        jax.device_put(0.0)  # the backend maps its threads' stacks first
        most = int(statm.read_text().split()[0]) * resource.getpagesize() + MOST_ADDRESSES
        resource.setrlimit(resource.RLIMIT_AS, (most, most))


@pytest.mark.exhaustive
def test_a_mutated_header_gives_a_usable_mixture_or_a_value_error():
    root = str(Path(jm.__file__).parents[1])
    environment = {**os.environ, "PYTHONPATH": root, "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, __file__, "0", "400"]
    child = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert child.returncode == 0, child.stderr
    tally = json.loads(child.stdout)
    assert tally["refused"] > 200 and tally["opened"] > 40 and tally["used"] > 2


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    limit_resources()
    with tempfile.TemporaryDirectory() as folder:
        tally = fuzz(*map(int, sys.argv[1:3]), "--run" in sys.argv, Path(folder) / "fuzz.jaxmix")
    print(json.dumps(tally))
    sys.exit(bool(tally["failed"]))
