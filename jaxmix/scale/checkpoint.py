"""The EM loop's state on disk: a NumPy archive of plain arrays, with a note of its problem."""

import contextlib
import hashlib
import io
import json
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from jaxmix.core.arrays import Tree
from jaxmix.core.atomic import is_special, write_atomically
from jaxmix.em.loop import State
from jaxmix.em.problem import Plan, Problem
from jaxmix.scale.survey import Survey


class Checkpoint:
    """A file that belongs to one problem. Any other file at its path is refused and left alone."""

    def __init__(self, path: Path, problem: Problem, plan: Plan, stream: Survey) -> None:
        options, x = problem.options, stream.sample.rows.x
        start = problem.start
        self.path = path
        self.note = {
            "data": f"{stream.checksum} of {x.dtype}",
            # A function inside a family prints with an address that changes from run to run.
            "family": re.sub(r" at 0x\w+", "", repr(problem.family)) + _digest(problem.family),
            "number of components": len(problem.active),
            "tol": float(options.tol),
            "max_iter": int(options.max_iter),
            "stop": options.stop,
            "accelerate": options.accelerate,
            "history": options.history,
            "start": f"{plan.init} {plan.n_init} {_digest((start, problem.seed))}",
        }

    def save(self, state: State) -> None:
        """Replace the file in one step."""
        arrays: dict[str, Any] = {name: np.asarray(leaf) for name, leaf in _named(state).items()}
        archive = io.BytesIO()
        np.savez(archive, problem=json.dumps(self.note), **arrays)
        write_atomically(self.path, archive.getvalue())

    def load(self, like: State) -> State:
        """The saved state. No array is read until it is known to have its shape in `like`."""
        wanted = _named(like)
        with self.path.open("rb") as file:
            with self._reading():
                archive = _Archive(file)
                note = dict(json.loads(archive.text("problem")))
            for name, value in self.note.items():
                if not _same(name, note.get(name), value):
                    raise self.refusal(f"is from another problem: its {name} differs")
            with self._reading():
                suits = archive.names == {"problem", *wanted} and all(
                    archive.declared(name) == (a.shape, a.dtype) for name, a in wanted.items()
                )
                if suits:
                    return jax.tree.unflatten(jax.tree.structure(like), map(archive.read, wanted))
        raise self.refusal("is from another version of jaxmix")

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # zipfile and NumPy raise a dozen kinds for bad bytes
            raise self.refusal("is damaged, or is not a checkpoint") from error

    def refusal(self, reason: str) -> ValueError:
        """The error for a file that cannot be resumed."""
        return ValueError(f"{self.path} {reason}. Delete it, or give another path as checkpoint")


class _Archive:
    """What `np.savez` wrote, with each array's declared shape open to a look before it is read."""

    def __init__(self, file: BinaryIO) -> None:
        self.size, self.zip = os.fstat(file.fileno()).st_size, zipfile.ZipFile(file)
        self.names = {name.removesuffix(".npy") for name in self.zip.namelist()}
        for member in self.zip.infolist():
            size = max(member.file_size, member.compress_size)
            if member.compress_type != zipfile.ZIP_STORED or size > self.size:
                raise ValueError(f"{member.filename} is compressed, or larger than its archive")

    def declared(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        with self.zip.open(f"{name}.npy") as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{name} is not in version 1 of NumPy's format")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        return shape, dtype

    def read(self, name: str) -> np.ndarray:
        with self.zip.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def text(self, name: str) -> str:
        shape, dtype = self.declared(name)
        if shape or dtype.kind != "U" or not 0 < dtype.itemsize <= self.size:
            raise ValueError(f"{name} is not text that fits in its archive")
        return str(self.read(name))


def checkpoint_path(given: Any) -> Path:
    """Check the path before any pass is spent."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {given!r}")
    path = Path(given)
    if is_special(path) or not path.parent.is_dir():
        raise ValueError(f"checkpoint must be a regular file in a folder that exists, not {path}")
    return path


def _same(name: str, saved: Any, wanted: Any) -> bool:
    if name == "start" and wanted.startswith("auto None "):
        # Earlier releases noted how many starts the default came to.
        saved = re.sub(r"^auto \d+ ", "auto None ", str(saved))
    return bool(saved == wanted)


def _named(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {f"{i}{jax.tree_util.keystr(path)}": leaf for i, (path, leaf) in enumerate(leaves)}


def _digest(tree: Tree) -> str:
    cells = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))
    return hashlib.sha256(cells).hexdigest()
