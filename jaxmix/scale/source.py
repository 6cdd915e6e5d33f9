"""A caller's batches, read once for every pass: converted, read ahead, and cut to size."""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmix.core.arguments import naming
from jaxmix.core.arrays import take
from jaxmix.core.flow import with_settings
from jaxmix.data.categories import Census, recoded, refuse_text
from jaxmix.data.convert import numbering
from jaxmix.data.kinds import Missing
from jaxmix.data.known import refuse_groups
from jaxmix.data.rows import suited
from jaxmix.data.table import Rows, Table, to_table
from jaxmix.data.text import Categories
from jaxmix.families.base import Family
from jaxmix.families.regression.adapters import fields_read
from jaxmix.mixture import Mixture

T = TypeVar("T")

_AHEAD = 2  # items; one to be ready, and one to be under way
_ALIGNMENT = 64  # bytes


def counted(rows: Rows) -> Rows:
    """The rows whose weight is not zero. The others may hold anything."""
    return rows if rows.weight.all() else take(rows, rows.weight != 0)


@dataclass
class Source:
    """The function that opens the stream, and the column names and categories of its rows."""

    open: Callable[[], Iterable[Any]]
    ends: Iterable[float] = ()  # that rounding must not put a value on
    columns: tuple[str, ...] | None = None
    categories: tuple[Categories, ...] | None = None
    refusing: Family | None = None  # the family, if it reads no text
    labelled: bool = False  # whether a batch has had column labels

    def __post_init__(self) -> None:
        if not callable(self.open):
            raise TypeError(
                "batches must be a function that returns a fresh iterator for each pass, such as "
                f"`lambda: iter(arrays)`, not {type(self.open).__name__}"
            )

    def settle(self, family: Family, like: Mixture | None) -> Family:
        """The family with every size known. One of categories takes a pass to find them all."""
        census = Census(family, like)
        if fields_read(family):  # a start names its indicators, and not the columns they come from
            self.columns = None
        elif not census.concerned:
            self.refusing = family
            return family
        with contextlib.closing(self._tables()) as tables:
            for number, table in tables:
                with naming(f"batch {number}"):
                    census.add(suited(family, table, like))
                if not (census.concerned or table.categories):  # its covariates are all numbers
                    break
        if not census.seen:
            raise ValueError("batches() yielded no rows")
        family, self.categories = census.settle()
        census.warn()
        return family

    def batches(self) -> Generator[tuple[int, Table], None, None]:
        """One pass, as numbered tables. Each may share memory with the source until the next."""
        with contextlib.closing(self._tables()) as tables:
            for number, table in tables:
                with naming(f"batch {number}"):
                    if self.refusing is not None:
                        refuse_text(self.refusing, table.columns, table.categories)
                    batch = recoded(table, self.categories)
                yield number, batch

    def _tables(self) -> Generator[tuple[int, Table], None, None]:
        opened = self.open()
        if not isinstance(opened, Iterable) or len(getattr(opened, "shape", "any")) < 3:
            raise TypeError(
                f"batches() must return an iterator of batches, not {type(opened).__name__}"
            )
        try:
            for number, given in enumerate(opened):
                with naming(f"batch {number}"):
                    batch = self._convert(given)
                if len(batch.rows.weight):
                    yield number, batch
        finally:
            if isinstance(opened, Generator):
                opened.close()

    def _convert(self, given: Any) -> Table:
        if isinstance(given, tuple) and len(given) != 2:
            raise TypeError(f"a tuple must be (x, sample_weight), but it has {len(given)} items")
        x, weight = given if isinstance(given, tuple) else (given, None)
        x = x.x if isinstance(x, Missing) else x  # the first pass finds any NaN
        table = to_table(x, weight, None, self.ends)
        refuse_groups(table, "batches")
        if len(table.rows.weight):
            if self.labelled and table.disagrees_with(self.columns):
                own, other = (
                    c or numbering(table.rows.width) for c in (table.columns, self.columns)
                )
                raise ValueError(f"x has the columns {own}, not {other}")
            self.columns = self.columns or table.columns
            self.labelled = self.labelled or bool(self.columns or table.numbered)
        return table._replace(rows=jax.device_get(table.rows))


@contextlib.contextmanager
def read_ahead(items: Generator[T, None, None]) -> Iterator[Iterator[T]]:
    """Run a generator on another thread, a little ahead. On leaving, both have ended."""
    fetch = with_settings(lambda: next(items, None))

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
        given, used = rows.x.reshape(-1, *like.shape[1:]), 0
        while used < len(given):
            if not filled:
                x, weight = _aligned((size, *like.shape[1:]), like), _aligned((size,), like)
            n = min(size - filled, len(given) - used)
            x[filled : filled + n] = given[used : used + n]
            weight[filled : filled + n] = rows.weight[used : used + n]
            filled, used = (filled + n) % size, used + n
            if not filled:
                yield Rows(x, weight)
    if filled:
        x[filled:], weight[filled:] = x[0], 0
        yield Rows(x, weight)


def _aligned(shape: tuple[int, ...], like: np.ndarray) -> np.ndarray:
    """An empty array that a CPU backend can use where it is, without a copy."""
    size = math.prod(shape) * like.itemsize
    space = np.empty(size + _ALIGNMENT, np.uint8)
    return space[-space.ctypes.data % _ALIGNMENT :][:size].view(like.dtype).reshape(shape)
