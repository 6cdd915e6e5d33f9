"""A caller's batches, read once for every pass: converted, summed for a check, and cut to size."""

import contextlib
import functools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmix.arrays import x64_enabled
from jaxmix.data.convert import Categories, float_type, to_float, to_table
from jaxmix.data.kinds import Intervals, Missing
from jaxmix.data.rows import Rows

T = TypeVar("T")

_AHEAD = 2  # items; one to be ready, and one to be under way
_HASHED = 2**15  # rows at a time, so that their hashes stay in the cache


class Batch(NamedTuple):
    """One batch with at least one row, as NumPy floats. `Intervals` become two columns."""

    number: int
    rows: Rows
    intervals: bool

    @property
    def x(self) -> Any:
        """The rows as the public functions take them."""
        return Intervals(*self.rows.x.T) if self.intervals else self.rows.x

    def counted(self) -> Rows:
        """The rows whose weight is not zero. The others may hold anything."""
        x, weight, _ = self.rows
        return self.rows if weight.all() else Rows(x[weight != 0], weight[weight != 0])


class Checksum(NamedTuple):
    """A count and a sum of the rows' hashes, so that their order and batching do not matter."""

    n: int = 0
    digest: int = 0

    def add(self, rows: Rows) -> "Checksum":
        """Take in more rows."""
        n, digest = len(rows.weight), self.digest
        for first in range(0, n, _HASHED):
            x, weight = rows.x[first : first + _HASHED], rows.weight[first : first + _HASHED]
            hashes = _hashes(x.reshape(len(x), -1), 0) + _hashes(weight[:, None], 1)
            hashes ^= hashes >> np.uint64(32)  # or cells could move between rows unnoticed
            digest += int(np.einsum("i,i", hashes, hashes))
        return Checksum(self.n + n, digest % 2**64)


@dataclass
class Source:
    """The function that opens the stream, and the column names and categories seen so far."""

    open: Callable[[], Iterable[Any]]
    columns: tuple[str, ...] | None = None
    categories: tuple[Categories, ...] | None = None

    def batches(self) -> Generator[Batch, None, None]:
        """One pass. A batch may share memory with the source, so use it before taking the next."""
        opened = self.open()
        if not isinstance(opened, Iterable) or len(getattr(opened, "shape", "any")) < 3:
            raise TypeError(
                f"batches() must return an iterator of batches, not {type(opened).__name__}"
            )
        try:
            for number, given in enumerate(opened):
                with naming(number):
                    batch = self._convert(number, given)
                if len(batch.rows.weight):
                    yield batch
        finally:
            if isinstance(opened, Generator):
                opened.close()

    def _convert(self, number: int, given: Any) -> Batch:
        if isinstance(given, tuple) and len(given) != 2:
            raise TypeError(f"a tuple must be (x, sample_weight), but it has {len(given)} items")
        x, weight = given if isinstance(given, tuple) else (given, None)
        if isinstance(x, Intervals):
            lower, upper = (_floats(to_table(a, name).values, name) for name, a in vars(x).items())
            if lower.shape != upper.shape or lower.size != len(lower):
                shapes = f"{lower.shape} and {upper.shape}"
                raise ValueError(f"lower and upper must both be (n,), not {shapes}")
            values = np.column_stack([lower, upper])
        else:
            values = self._cells(x.x if isinstance(x, Missing) else x)
        return Batch(number, Rows(values, _weights(weight, values)), isinstance(x, Intervals))

    def _cells(self, x: Any) -> np.ndarray:
        table = to_table(x, "x", self.categories)
        values = _floats(table.values, "x")
        if len(values):
            self.columns = self.columns or table.columns
            self.categories = self.categories or table.categories
            if table.columns and len(table.columns) > 1 and table.columns != self.columns:
                raise ValueError(f"x has the columns {table.columns}, not {self.columns}")
        return values


@contextlib.contextmanager
def naming(number: int) -> Iterator[None]:
    """Say which batch an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"batch {number}: {error}") from error


@contextlib.contextmanager
def read_ahead(items: Generator[T, None, None]) -> Iterator[Iterator[T]]:
    """Run a generator on another thread, a little ahead. On leaving, both have ended."""
    x64 = x64_enabled()

    def fetch() -> T | None:
        with jax.enable_x64(x64):
            return next(items, None)

    def fetched() -> Iterator[T]:
        while (item := pending.popleft().result()) is not None:
            pending.append(reader.submit(fetch))
            yield item

    with ThreadPoolExecutor(1, "jaxmix-reader") as reader:
        pending = deque(reader.submit(fetch) for _ in range(_AHEAD))
        try:
            yield fetched()
        finally:
            for future in pending:
                future.cancel()
            reader.submit(items.close)


def recut(pieces: Iterable[Rows], size: int, like: np.ndarray) -> Generator[Rows, None, None]:
    """Copy rows into new arrays of `size` rows like those of `like`, the last one padded."""
    x, weight, filled = like[:0], like[:0], 0
    for rows in pieces:
        cells, used = rows.x.reshape(-1, *like.shape[1:]), 0
        while used < len(cells):
            if not filled:
                x, weight = (
                    np.empty((size, *like.shape[1:]), like.dtype),
                    np.zeros(size, like.dtype),
                )
            n = min(size - filled, len(cells) - used)
            x[filled : filled + n] = cells[used : used + n]
            weight[filled : filled + n] = rows.weight[used : used + n]
            filled, used = (filled + n) % size, used + n
            if not filled:
                yield Rows(x, weight)
    if filled:
        x[filled:] = x[0]
        yield Rows(x, weight)


def width(x: np.ndarray) -> int:
    """The number of cells in a row."""
    return math.prod(x.shape[1:])


def _floats(values: Any, name: str) -> np.ndarray:
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {values.shape}")
    return to_float(np.asarray(values), float_type(values))


def _weights(given: Any, values: np.ndarray) -> np.ndarray:
    if given is None:
        return np.ones(len(values), values.dtype)
    weight = np.asarray(to_table(given, "sample_weight").values)
    if weight.shape != (len(values),):
        raise ValueError(
            f"sample_weight must have shape ({len(values)},) to match x, not {weight.shape}"
        )
    with np.errstate(over="ignore"):
        return weight.astype(values.dtype, copy=False)


def _hashes(cells: np.ndarray, seed: int) -> np.ndarray:
    """For each row, its 32-bit words times random 64-bit factors, added up with wrap-around."""
    words = np.ascontiguousarray(cells).view(np.uint32)
    factors = _factors(words.shape[1], seed)
    if len(factors) > 16:
        return np.einsum("ij,j->i", words, factors)
    hashes = words[:, 0] * factors[0]
    for j in range(1, len(factors)):  # NumPy is slow along short rows
        hashes += words[:, j] * factors[j]
    return hashes


@functools.cache
def _factors(n: int, seed: int) -> np.ndarray:
    return np.random.PCG64(seed).random_raw(n) | np.uint64(1)
