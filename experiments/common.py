"""What the experiments share: arguments, tables, figures and timing."""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmix.core import text


def parser(description: str | None, reference: bool = False) -> argparse.ArgumentParser:
    """Arguments with `--out`, and if asked a folder of reference data."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--out", type=Path, default=Path("results"), help="folder for figures")
    if reference:
        arguments.add_argument("reference", type=Path, help="folder of CSV files and answers.json")
    return arguments


def load_csv(folder: Path, name: str) -> np.ndarray:
    """A reference table (n, d), with NaN for its empty cells."""
    return np.genfromtxt(folder / f"{name}.csv", delimiter=",", skip_header=1, ndmin=2)


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a table."""
    print(f"\n{title}\n{text.table(header, rows)}", flush=True)


def save_figure(figure: Any, folder: Path, name: str) -> None:
    """Write a matplotlib figure as a PNG."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110, bbox_inches="tight")
    print(f"wrote {folder / name}.png")


def timed(fn: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time in seconds that `fn` took, and its last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(fn())
        times.append(time.perf_counter() - began)
    return min(times), result
