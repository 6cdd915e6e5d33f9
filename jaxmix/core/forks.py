"""An error in place of a hang, in a process that was forked after JAX had started.

A fork copies JAX's runtime but none of its threads, so work handed to them waits for ever. Only
forks that come after this module's import are seen.
"""

import os

from jax._src import xla_bridge  # every public way to ask about a backend starts one

_started_before_fork = False
_inherited = False


def refuse_if_forked() -> None:
    """Raise `RuntimeError` if JAX's runtime was started by a process that this is a fork of."""
    if _inherited:
        raise RuntimeError(
            "this process was forked from one that had already used JAX, which would hang here. "
            "Start workers with 'spawn', as in multiprocessing.get_context('spawn').Pool(), or "
            "with joblib's default backend"
        )


def _before_fork() -> None:
    """Ask in the parent, since the answer takes a lock that a child may inherit held."""
    global _started_before_fork
    _started_before_fork = _inherited or xla_bridge.backends_are_initialized()


def _in_child() -> None:
    global _inherited
    _inherited = _started_before_fork


if hasattr(os, "register_at_fork") and hasattr(xla_bridge, "backends_are_initialized"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
