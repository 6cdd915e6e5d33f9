"""The same rows under other frequencies, for resampling and for folds."""

import jax
import numpy as np

from jaxmix.data.rows import Data


def frequencies(name: str, data: Data) -> np.ndarray:
    """The sample weights, which must count rows if rows are to be drawn."""
    weight = np.asarray(data.rows.weight, np.float64)
    if (bad := weight != weight.round()).any():
        raise ValueError(
            f"{name} draws rows, so sample_weight must hold whole frequencies, not "
            f"{weight[bad][0]:g}: use jm.standard_errors or jm.bic for other weights"
        )
    return weight


def reweighted(data: Data, weight: np.ndarray) -> Data:
    """The rows under other frequencies."""
    weight = weight.astype(data.rows.x.dtype)
    if isinstance(data.rows.weight, jax.Array):
        weight = jax.device_put(weight, data.rows.weight.sharding)  # type: ignore[assignment]
    return data._replace(rows=data.rows._replace(weight=weight))
