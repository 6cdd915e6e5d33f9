"""The first pass over a stream: check every batch, count the rows, and keep a sample of them."""

from collections.abc import Generator
from typing import NamedTuple

import jax
import numpy as np

from jaxmix.core.arguments import naming
from jaxmix.core.arrays import as_float_type
from jaxmix.data.collinear import Collinearity
from jaxmix.data.covariates import layout_of
from jaxmix.data.frequencies import refuse_too_few
from jaxmix.data.known import working_family
from jaxmix.data.outline import outline_of_batches
from jaxmix.data.resolution import add_to_profile, floor_from
from jaxmix.data.rows import Data, checked
from jaxmix.data.table import Rows
from jaxmix.em.sampling import sample_size
from jaxmix.families.abilities import adapting
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture
from jaxmix.scale.checksum import Checksum
from jaxmix.scale.source import Source, counted, read_ahead

# With more than twice the rows that a search looks at, `fit` starts as it does on large data.
_SAMPLES = 3
_UNSEARCHED = 1024  # rows; given a start, the sample only shows what the rows are like


class Survey(NamedTuple):
    """What a stream holds.

    Attributes:
        sample: Weighted rows that stand for all, with the family that works on all.
        n_rows: The effective number of rows.
        checksum: What every later pass must add up to.
        floor: The least that a component's variance may be.
    """

    sample: Data
    n_rows: float
    checksum: Checksum
    floor: Floor | None


class Reservoir:
    """A priority sample (Duffield, Lund and Thorup 2007), which ignores how rows are batched.

    A row of weight w draws the priority w / U(0, 1], and the highest are kept. With τ the highest
    that was not, weights of max(w, τ) make every sum unbiased. A short stream is kept as it is.
    """

    def __init__(self, size: int, random: np.random.Generator) -> None:
        self.size, self.random = size, random
        self.parts: list[tuple[np.ndarray, ...]] = []
        self.held, self.threshold = 0, 0.0

    def add(self, rows: Rows) -> None:
        """Offer rows of positive weight."""
        priority = rows.weight / (1 - self.random.random(len(rows.weight)))
        if (high := np.flatnonzero(priority > self.threshold)).size:
            self.parts.append((rows.x[high], rows.weight[high], priority[high]))
            self.held += high.size
        if self.held > 2 * self.size:
            self._thin()

    def rows(self, dtype: np.dtype) -> Rows:
        """The sample, in the stream's order."""
        self._thin()
        x, weight, _ = self.parts[0]
        return Rows(x.astype(dtype), np.maximum(weight, self.threshold).astype(dtype))

    def _thin(self) -> None:
        x, weight, priority = map(np.concatenate, zip(*self.parts, strict=True))
        if len(priority) > self.size:
            self.threshold = np.partition(priority, -self.size - 1)[-self.size - 1]
        kept = priority > self.threshold
        self.parts, self.held = [(x[kept], weight[kept], priority[kept])], int(kept.sum())


def fitted_to_stream(family: Family, source: Source, k: int, start: Mixture | None) -> Family:
    """The family with any settings that come from the data, which take two passes to find."""
    if not adapting.awaits_rows(family):
        return family
    outline = outline_of_batches(lambda: _checked(family, source, start))
    if outline is None or not outline.weight.all():
        return family  # the survey names the fault
    return adapting.fitted_to(family, outline, k)


def survey(
    family: Family, source: Source, k: int, start: Mixture | None, random: np.random.Generator
) -> Survey:
    """Read the stream once. Raise, naming the batch, for anything that `fit` would refuse."""
    reservoir, checksum, total, collinearity = None, Checksum(), 0.0, Collinearity()
    dtype, unseen, working, profile = np.dtype(np.float32), np.True_, None, None
    with read_ahead(_checked(family, source, start)) as batches:
        for data in batches:
            rows, working = data.rows, max(working or data, data, key=_generality)
            if layout := layout_of(data.form):
                collinearity.add(rows.x, layout)
            if reservoir is None:
                size = _UNSEARCHED if start else _SAMPLES * sample_size(family, k, rows.width)
                reservoir = Reservoir(size, random)
            reservoir.add(rows)
            profile = None if family.discrete else add_to_profile(profile, data.family, rows)
            checksum, total = checksum.add(rows), total + rows.weight.sum(dtype=np.float64)
            dtype = np.promote_types(dtype, rows.x.dtype)
            unseen = unseen & np.isnan(rows.x).all(0) if unseen.any() else unseen
    if reservoir is None or working is None:
        raise ValueError("batches() yielded no rows, or none with a sample_weight above zero")
    n_rows = max(checksum.n, total)
    refuse_too_few(n_rows, k)
    for j in np.flatnonzero(unseen).tolist():
        name = source.columns[j] if source.columns else j
        raise ValueError(f"column {name!r} of x has no value in any batch: drop it")
    sample, form = working._replace(rows=reservoir.rows(dtype)), working.form
    if layout_of(form):
        collinearity.refuse(sample)
        family = working_family(family, sample, start)
    else:
        family = form.kind.adapt(family, form.widths) if form.kind else family
        sample = sample._replace(columns=source.columns, categories=source.categories)
    sample = sample._replace(family=as_float_type(family, dtype))
    return Survey(
        sample, n_rows, checksum, profile and floor_from(sample.family, profile, sample.rows)
    )


def _generality(data: Data) -> tuple[bool, bool]:
    """A form that allows for missing cells serves the batches without any too."""
    return bool(data.form.kind), getattr(data.form.widths, "missing", False)


def _checked(family: Family, source: Source, start: Mixture | None) -> Generator[Data, None, None]:
    """Copies of the rows that count, in the family's shape."""
    first = None
    for number, table in source.batches():
        with naming(f"batch {number}"):
            coded = table if layout_of(table.form) else table._replace(categories=source.categories)
            data = checked(family, coded, like=start)
            form = str(table.form) if table.form.kind else f"rows of width {data.rows.width}"
            if layout := layout_of(table.form):
                form = f"a Given with {layout.described}"
            if form != (first := first or form):
                raise ValueError(f"it has {form}, but earlier batches have {first}")
        if data.rows.weight.any():
            yield data._replace(rows=jax.tree.map(np.ndarray.copy, counted(data.rows)))
