"""`save` and `load`. The format is described in docs/saving.md."""

import os
from typing import Any

import jax
import numpy as np

from jaxmix.core.arguments import refuse_traced
from jaxmix.core.arrays import x64_enabled
from jaxmix.core.atomic import write_atomically
from jaxmix.families.base import Family, check_family
from jaxmix.files import container, reader, writer
from jaxmix.files.calls import own_families
from jaxmix.mixture import Mixture, check_mixture, map_estimates
from jaxmix.status import warn

_LONGEST_CAUSE = 1000  # characters; a cause may quote the file


def save(path: str | os.PathLike[str], mixture: Mixture) -> None:
    """Write a mixture, or a batch of them, bit for bit. The file holds no code and no pickle.

    An earlier file at `path` stays whole unless the new one is written in full.

    Args:
        path: Where to write. The usual suffix is `.jaxmix`.
        mixture: The mixture, with its column names and categories.

    Raises:
        OSError: If `path` is a pipe, a device or anything else but a regular file.

    Example:
        >>> path = getfixture("tmp_path") / "counts.jaxmix"
        >>> jm.save(path, jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=[1, 9]))
        >>> jm.load(path).params.rate.tolist()
        [1.0, 9.0]
    """
    if not isinstance(mixture, Mixture):
        check_mixture(mixture)
    refuse_traced("save", mixture)
    header, payload = writer.encode(mixture)
    text = container.to_text(header)
    # Find out now, while the mixture still exists, if it would not load.
    reader.decode(container.from_text(text), payload, own_families(mixture.family))
    write_atomically(path, container.pack(text, payload))


def load(path: str | os.PathLike[str], *, family: Family | None = None) -> Mixture:
    """Read what `save` wrote, in this or any earlier release. No code in the file is run.

    Time and memory are bounded by the file's size, whatever it declares.

    Args:
        path: The file.
        family: The mixture's family, if any part of it is your own: a file cannot hold a function
            or a class. Where only one part is yours, that part is enough.

    Returns:
        The mixture, in the float type it was saved in. If that is float64 and 64-bit mode is off,
        its arrays are NumPy's, and a warning says that JAX will round them.

    Raises:
        ValueError: If the file is foreign, truncated, damaged, too large or from a newer format,
            if its arrays or names do not suit its family, or if `family` is needed and missing,
            or is not the one that was saved.
    """
    if family is not None:
        check_family(family)
    try:
        mixture = reader.decode(*container.read(path), own_families(family))
        _match(mixture, family)
    except container.FormatError as error:
        cause = str(error)
        if len(cause) > _LONGEST_CAUSE:
            cause = f"{cause[: _LONGEST_CAUSE // 2]} ... {cause[-_LONGEST_CAUSE // 2 :]}"
        raise ValueError(f"cannot load {os.fspath(path)}: {cause}") from error.__cause__
    return _on_device(mixture)


def _match(mixture: Mixture, given: Any) -> None:
    """Refuse a given family that is neither the saved one nor its one part of the user's own."""
    if given is None or [given] == own_families(mixture.family):
        return
    saved = mixture.family
    if mixture.weights.ndim > 1:  # its arrays differ from lane to lane
        saved, given = jax.tree.structure(saved), jax.tree.structure(given)  # type: ignore[assignment]
    if saved != given:
        raise container.FormatError(f"it holds a mixture of {mixture.family}, not of that family")


def _on_device(mixture: Mixture) -> Mixture:
    arrays = (mixture.weights, mixture.params)
    if not x64_enabled() and np.float64 in [a.dtype for a in jax.tree.leaves(arrays)]:
        warn(
            "this mixture is float64, and JAX will round it to float32 when it is used. Call "
            "jax.config.update('jax_enable_x64', True), or accept that with .astype('float32')"
        )
        return mixture
    return map_estimates(jax.device_put, mixture)
