"""The programs that a fit is made of, bound to one problem.

For rows on the host each is compiled alone, and gives NumPy arrays. Traced, they are inlined.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix.core.arrays import namespace, x64_enabled
from jaxmix.core.flow import in_threads
from jaxmix.core.programs import PASSES, Program
from jaxmix.data.blocks import work
from jaxmix.data.mesh import Spread
from jaxmix.data.staging import Staged
from jaxmix.data.table import Rows
from jaxmix.distribution.density import density_of_rows, in_chunks, joint_of_rows, log_total
from jaxmix.em import starts
from jaxmix.em.cost import row_cost
from jaxmix.em.loop import Options
from jaxmix.em.partitions import Cloud
from jaxmix.em.problem import Problem
from jaxmix.em.run import Outcome, run
from jaxmix.families.abilities.starting import n_added, trust
from jaxmix.mixture import Mixture

_MOST_CHUNKS = 128
_MOST_REPEATS = 8  # beyond this, small fits spend their time between programs and not in them


class Stages(NamedTuple):
    """A problem, its rows and their effective number, and how many fits share its programs.

    If the rows are also `staged`, runs take those.
    """

    problem: Problem
    rows: Rows
    n_rows: Any
    repeats: int
    staged: Staged | None = None

    def cloud(self) -> Cloud:
        """The rows as points to partition."""
        features = self._call(starts.features, self.problem.family, self.rows.x)
        active = self.problem.active
        parts = active & (np.arange(len(active)) < len(active) - n_added(self.problem.family))
        weight = self.rows.weight
        if (share := trust(self.problem.family, self.rows.x.T, features, weight)) is not None:
            weight = weight * share
        cloud = Cloud.of(features, weight, self.rows.labels, parts)
        floor = self.problem.options.floor
        if floor is None or not 1 < len(features) == len(floor.clarity):
            return cloud
        # Standardised, a column that is nearly constant would decide the partition.
        return cloud._replace(z=cloud.z * floor.clarity[:, None] ** 0.5)

    def from_partition(self, resp: Any) -> Mixture:
        """The start for a partition (K, m)."""
        problem = self.problem
        program = _sized(starts.from_partition, self._work)
        return program(problem.family, self.rows, problem.active, resp)  # the run need not wait

    def from_range(self, cloud: Cloud, seed: Any) -> Mixture:
        """A start drawn over the data's range."""
        cloud = cloud._replace(active=self.problem.active)
        return self._call(starts.from_range, self.problem.family, self.rows, cloud, seed)

    def joint(self, mixture: Mixture) -> Any:
        """The log of wₖ gₖ(xᵢ), (K, m)."""
        return self._call(joint_of_rows, mixture, self.rows)

    def densities(self, mixture: Mixture, rows: Rows) -> Any:
        """The log-density (n,) of other rows: by the program of `joint`, unless they are many."""
        size = len(self.rows.weight)
        if self._work is None or len(rows.weight) > _MOST_CHUNKS * size:
            return density_of_rows(mixture, rows)
        return in_chunks(lambda own: log_total(self._replace(rows=own).joint(mixture)), rows, size)

    def run(self, start: Mixture, options: Options, spread: Spread | None = None) -> Outcome:
        """One run of EM."""
        rows = self.staged or self.rows
        return self._call(run, start, rows, self.n_rows, options, self.problem.sort, spread)

    def blank(self) -> tuple[Mixture, Outcome]:
        """Zeros in the shapes of a start and of its outcome."""
        leaves, structure = jax.tree.flatten((*self[:3], self.staged))
        types = tuple((a.shape, a.dtype) for a in leaves)
        shapes = _prepare(structure, types, self._work, x64_enabled())
        return jax.tree.map(lambda a: namespace(self.rows).zeros(a.shape, a.dtype), shapes)

    @property
    def _work(self) -> int | None:
        hosted = isinstance(self.rows.x, np.ndarray)
        return (
            min(self.repeats, _MOST_REPEATS) * work(self.rows, len(self.problem.active))
            if hosted
            else None
        )

    def _call(self, program: Program, *arguments: Any) -> Any:
        size = self._work
        result = _sized(program, size, self.staged)(*arguments)
        return result if size is None else jax.tree.map(np.asarray, result)


def _sized(program: Program, size: int | None, staged: Staged | None = None) -> Any:
    if program is run:
        return run.sized(None if staged else size)
    return program.sized(size if size is None else size / PASSES)


@functools.lru_cache(256)
def _prepare(structure: Any, types: tuple, size: int | None, x64: bool) -> tuple[Mixture, Outcome]:
    """Trace the stages for their shapes. On the host, compile the run beside the others."""
    problem, rows, n_rows, staged = structure.unflatten(jax.ShapeDtypeStruct(*own) for own in types)
    resp = jax.ShapeDtypeStruct((*problem.active.shape, *rows.weight.shape), rows.weight.dtype)
    opening = _sized(starts.from_partition, size).trace(problem.family, rows, problem.active, resp)
    start = opening.out_info
    arguments = start, staged or rows, n_rows, problem.options, problem.sort, None
    running = _sized(run, size, staged).trace(*arguments)
    if size is not None:
        lowered = running.lower()

        def others() -> None:
            opening.lower().compile()
            _sized(joint_of_rows, size).lower(start, rows).compile()
            row_cost(start, rows.x)

        list(in_threads(lambda task: task(), [lowered.compile, others]))
    return start, running.out_info
