"""The EM loop's state on disk: a NumPy archive of plain arrays, with a note of its problem."""

import hashlib
import io
import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import Tree
from jaxmix.core.atomic import write_atomically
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
        """The saved state, which must have the shapes of `like`."""
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                arrays = dict(archive)
            note = dict(json.loads(str(arrays.pop("problem"))))
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise self.refusal("is damaged, or is not a checkpoint") from error
        for name, value in self.note.items():
            if not _same(name, note.get(name), value):
                raise self.refusal(f"is from another problem: its {name} differs")
        wanted = _named(like)
        if _shapes(arrays) != _shapes(wanted):
            raise self.refusal("is from another version of jaxmix")
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])

    def refusal(self, reason: str) -> ValueError:
        """The error for a file that cannot be resumed."""
        return ValueError(f"{self.path} {reason}. Delete it, or give another path as checkpoint")


def checkpoint_path(given: Any) -> Path:
    """Check the path before any pass is spent."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {given!r}")
    path = Path(given)
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"checkpoint must be a file in a folder that exists, not {path}")
    return path


def _same(name: str, saved: Any, wanted: Any) -> bool:
    if name == "start" and wanted.startswith("auto None "):
        # Earlier releases noted how many starts the default came to.
        saved = re.sub(r"^auto \d+ ", "auto None ", str(saved))
    return bool(saved == wanted)


def _named(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {f"{i}{jax.tree_util.keystr(path)}": leaf for i, (path, leaf) in enumerate(leaves)}


def _shapes(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (a.shape, a.dtype) for name, a in arrays.items()}


def _digest(tree: Tree) -> str:
    cells = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))
    return hashlib.sha256(cells).hexdigest()
