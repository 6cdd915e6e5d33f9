"""Rows laid out over devices and hosts, for `fit` and the evaluation functions."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmix.core.arguments import refuse_traced
from jaxmix.data.known import refuse_groups
from jaxmix.data.table import to_table


def shard_rows(x: Any, mesh: Mesh | None = None, *, sample_weight: Any = None) -> tuple[Any, Array]:
    """Split rows evenly between devices, padding them with rows of weight zero.

    If the mesh spans several processes, each must call this with only its own rows. Their numbers
    may differ, and no row leaves its process except one that pads a process that has none.

    Args:
        x: Rows (n,) or (n, d), `Intervals`, or a `Given` with no groups. A frame loses its
            column names.
        mesh: The rows are split along all its axes. By default the mesh that `jax.set_mesh` set,
            or else one axis over every device.
        sample_weight: The rows' frequencies (n,).

    Returns:
        The sharded rows, and the `sample_weight` to pass along with them. A process's padding
        comes after its rows, so with one process row i is still row i.

    Example:
        >>> x, weight = jm.shard_rows([0, 0, 0])
        >>> mixture = jm.Mixture.create(jm.Poisson(), [1], rate=[2])
        >>> float(jm.log_likelihood(mixture, x, sample_weight=weight))
        -6.0
    """
    refuse_traced("shard_rows", x, sample_weight)
    mesh = _default_mesh() if mesh is None else mesh
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    table = to_table(x, sample_weight)
    refuse_groups(table, "shards")
    if table.categories:
        raise TypeError("sharded arrays cannot keep text categories: pass their codes instead")
    values, weight, _ = jax.device_get(table.rows)
    length, filler = _agree(values, mesh)
    fields = table.form.given(values), table.form.given(filler)
    fields = jax.tree.map(lambda own, filler: _place(own, filler, length, mesh), *fields)
    return fields, _place(weight, np.zeros(1), length, mesh)


def _default_mesh() -> Mesh:
    mesh = jax.sharding.get_mesh()
    return Mesh(np.array(jax.devices()), ("rows",)) if mesh.empty else mesh


def _agree(values: np.ndarray, mesh: Mesh) -> tuple[int, np.ndarray]:
    """The number of rows on every device, and a real row to pad with."""
    length = -(-len(values) // len(mesh.local_devices))
    layout = np.array([length, values.ndim, np.prod(values.shape[1:]), values.itemsize], np.int32)
    layouts = _from_every_device(layout, mesh)
    if (layouts[:, 1:] != layout[None, 1:]).any():
        raise ValueError(
            "every process must pass the same columns and float type; this one has "
            f"{values.dtype} rows of shape {values.shape}"
        )
    lengths, filler = layouts[:, 0], values[-1:]
    if not lengths.any():
        raise ValueError("x has no rows")
    if not lengths.all():
        offer = values[-1] if length else np.zeros(values.shape[1:], values.dtype)
        filler = _from_every_device(offer, mesh)[lengths.argmax()][None]
    return int(lengths.max()), filler


def _from_every_device(value: np.ndarray, mesh: Mesh) -> np.ndarray:
    """A small array from each device's process, stacked. One process need not ask."""
    if not mesh.is_multi_process:
        return value[None]
    stacked = _place(value[None][:0], value[None], 1, mesh)
    return np.asarray(jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(stacked))


def _same(values: Array) -> Array:
    return values


def _place(values: np.ndarray, filler: np.ndarray, length: int, mesh: Mesh) -> Array:
    """Deal this process's rows to its devices, `length` to each, and then `filler`."""
    shards = []
    for i, device in enumerate(mesh.local_devices):
        own = values[i * length : (i + 1) * length]
        padding = np.repeat(filler.astype(values.dtype), length - len(own), 0)
        shards.append(jax.device_put(np.concatenate([own, padding]), device))
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    shape = (length * mesh.size, *values.shape[1:])
    return jax.make_array_from_single_device_arrays(shape, sharding, shards)
