"""The 14 covariance structures of Celeux and Govaert (1995), by mclust's codes.

Write Σₖ = λₖ Dₖ Aₖ Dₖᵀ, with a volume λₖ = |Σₖ|^(1/d), a diagonal shape Aₖ of determinant 1 and an
orthogonal orientation Dₖ. A code says whether each of the three is Equal across components,
Variable, or the Identity. The M-step minimises Σₖ nₖ (log|Σₖ| + tr Σₖ⁻¹ Sₖ) under that constraint,
for each component's own sample covariance Sₖ.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, along
from jaxmix.families.gaussian import orientation
from jaxmix.families.value import Value
from jaxmix.numerics import linalg
from jaxmix.supports import positive_definite

ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
CODES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)

# Each M-step goes on from the last, so its inner iterations need not converge.
_ALTERNATIONS = 3
_SWEEPS = 2


class Structure(Value):
    """A constraint on covariances (K, d, d), or on variances (K, d) where the orientation is I."""

    code: str

    @property
    def axis_aligned(self) -> bool:
        return self.code[2] == "I"

    @property
    def tied(self) -> bool:
        return "E" in self.code

    @property
    def exact(self) -> bool:
        """Whether `estimate` has a closed form."""
        return self.code[:2] != "VE" and self.code[1:] != "VE"

    @property
    def equal_volume(self) -> Any:
        return self._says(0, "E")

    @property
    def equal_shape(self) -> Any:
        return self._says(1, "E")

    @property
    def needs_axes(self) -> Any:
        """Whether only one of shape and orientation is shared, so that they must be told apart."""
        return not self.axis_aligned and self.equal_shape ^ self._says(2, "E")

    @property
    def is_round(self) -> Any:
        return self._says(1, "I")

    @property
    def is_pooled(self) -> Any:
        """Whether all components have one covariance."""
        same_axes = self.axis_aligned or self._says(2, "E")
        return self.equal_volume & (self.equal_shape | self.is_round) & same_axes

    def inherits_collapse(self) -> Any:
        """Whether a singular sample covariance always makes the best estimate degenerate."""
        return self._says(1, "V")

    def averaged(self, sample: Array, count: Array) -> Array:
        """Sample covariances after any plain averaging that `estimate` would do."""
        if self.axis_aligned:
            sample = _either(self.is_round, lambda: _spherical(sample), lambda: sample)
        return _either(self.is_pooled, lambda: _pooled(sample, count / count.sum()), lambda: sample)

    def n_parameters(self, k: Any, d: Any) -> Any:
        """The degrees of freedom of k covariances on d columns."""
        sizes = zip(self.code, (1, d - 1, d * (d - 1) // 2), strict=True)
        return sum({"I": 0, "E": 1, "V": k}[letter] * size for letter, size in sizes)

    def estimate(self, sample: Array, count: Array, current: Array) -> Array:
        """The covariances that maximise Q or, unless `exact`, are no worse than `current`."""
        share = count / count.sum()
        if self.axis_aligned:
            sample = _either(self._says(1, "I"), lambda: _spherical(sample), lambda: sample)
        return _either(
            self.needs_axes,
            lambda: self._estimate_along_axes(sample, share, current),
            lambda: self._tie(sample, share, current),
        )

    def _tie(self, sample: Array, share: Array, current: Array) -> Array:
        """Constrain the volumes and shapes. The shape of a matrix includes its orientation."""
        return _either(
            self.equal_shape,
            lambda: _either(
                self.equal_volume,
                lambda: _pooled(sample, share),
                lambda: _proportional(sample, share, _volume(current)),
            ),
            lambda: self._tie_volumes(sample, share),
        )

    def _tie_volumes(self, sample: Array, share: Array) -> Array:
        return _either(self.equal_volume, lambda: _levelled(sample, share), lambda: sample)

    def _estimate_along_axes(self, sample: Array, share: Array, current: Array) -> Array:
        """Find the orientations. Along them the problem is the axis-aligned one."""

        def sweep(_: Array, axes: Array) -> Array:
            variances = self._tie_volumes(orientation.variances_along(axes, sample), share)
            return orientation.turn(axes, sample, share[:, None] / variances, shared=True)

        def common_axes() -> Array:
            axes = orientation.principal_axes(orientation.blend(current, share))
            return jnp.broadcast_to(lax.fori_loop(0, _SWEEPS, sweep, axes), sample.shape)

        axes = _either(self.equal_shape, lambda: orientation.principal_axes(sample), common_axes)
        variances = self._tie(orientation.variances_along(axes, sample), share, current)
        return orientation.compose(axes, variances)

    def tangent(self, cov: Array) -> Tree:
        """Zeros for the volumes, shapes and orientations: one row if Equal, and K if Variable."""
        k, d = cov.shape[:2]
        return tuple(
            jnp.zeros((k if letter == "V" else 1, 0 if letter == "I" else size), cov.dtype)
            for letter, size in zip(self.code, (1, d - 1, d * (d - 1) // 2), strict=True)
        )

    def move(self, cov: Array, delta: Tree) -> Array:
        """The covariances at local coordinates `delta`."""
        volume, shape, angles = delta
        k, d = cov.shape[:2]
        stretch = volume + jnp.concatenate([shape, -shape.sum(1, keepdims=True)], 1)
        if self.axis_aligned:
            return cov * jnp.exp(stretch)
        rows, columns = np.tril_indices(d, -1)
        lower = jnp.zeros((len(angles), d, d), cov.dtype).at[:, rows, columns].set(angles)
        if not self.needs_axes:
            root = linalg.cholesky(cov)
            change = positive_definite.constrain(lower + linalg.from_diagonal(stretch))
            return linalg.symmetric(root @ change @ root.mT)
        source = cov if self.equal_shape else orientation.blend(cov, jnp.ones(k, cov.dtype))
        axes = orientation.smooth_axes(source)
        variances = orientation.variances_along(axes, cov) * jnp.exp(stretch)
        return orientation.compose(axes @ orientation.rotation(lower), variances)

    def obeyed_by(self, cov: Any) -> bool:
        """Whether concrete covariances have this structure, as far as their float type can tell."""
        rounding, cov = np.finfo(cov.dtype).eps, np.asarray(cov, np.float64)
        if not self.tied and self.code != "VII":
            return True
        cov = cov[..., None] * np.eye(cov.shape[1]) if self.axis_aligned else cov
        log_volume = np.linalg.slogdet(cov)[1] / cov.shape[1]
        shape = cov / np.exp(log_volume)[:, None, None]
        sd = np.sqrt(np.diagonal(shape, axis1=1, axis2=2))
        size = sd[:, :, None] * sd[:, None]
        errors = [np.ptp(log_volume) * self.equal_volume]
        if self.code[1] == "I":
            errors.append(abs(sd**2 - 1).max())
        elif self.code[1:] == "EV":
            lengths = np.linalg.svd(np.linalg.cholesky(shape), compute_uv=False)
            errors.append(2 * np.ptp(np.log(lengths), axis=0).max())
        elif self.code[1:] == "VE":  # matrices have common axes if they commute
            for one, its_size in zip(shape, size, strict=True):
                bound = size @ its_size + its_size @ size
                errors.append((abs(shape @ one - one @ shape) / bound).max())
        elif self.equal_shape:
            errors.append((abs(shape - shape[0]) / size).max())
        return bool(max(errors) < 1e-4 + 8 * rounding * np.linalg.cond(shape / size).max())

    def _says(self, place: int, letter: str) -> Any:
        return self.code[place] == letter


class AnyStructure(Structure):
    """A structure whose letters are traced, so that one program can `estimate` several.

    Its own `code` only says whether they are axis-aligned.
    """

    letters: Any  # (3,) character codes
    among: tuple[str, ...] = ()  # the codes that they may spell; by default any

    children = ("letters",)
    tied = True
    exact = False

    def estimate(self, sample: Array, count: Array, current: Array) -> Array:
        if len(self.among) != 2:
            return super().estimate(sample, count, current)
        # Two whole formulas are less to compile than the parts of them all.
        first, second = map(Structure, self.among)
        is_first = (self.letters == np.array([*first.code.encode()], "i")).all()
        return lax.cond(is_first, first.estimate, second.estimate, sample, count, current)

    def _says(self, place: int, letter: str) -> Any:
        return self.letters[place] == ord(letter)


def _either(condition: Any, yes: Callable[[], Array], no: Callable[[], Array]) -> Array:
    """Branch in Python if possible, so that a structure compiles only its own parts."""
    if isinstance(condition, bool):
        return yes() if condition else no()
    return lax.cond(condition, yes, no)


def _volume(cov: Array) -> Array:
    """λ = |Σ|^(1/d), (K,)."""
    variances = cov if cov.ndim == 2 else linalg.diagonal(linalg.cholesky(cov)) ** 2
    return jnp.exp(jnp.log(variances).mean(1))


def _spherical(variances: Array) -> Array:
    return jnp.broadcast_to(variances.mean(1, keepdims=True), variances.shape)


def _pooled(sample: Array, share: Array) -> Array:
    """One volume and one shape: Σ = Σₖ nₖ Sₖ / n."""
    return jnp.broadcast_to(jnp.tensordot(share, sample, 1), sample.shape)


def _levelled(sample: Array, share: Array) -> Array:
    """One volume: each Sₖ is rescaled to λ = Σₖ nₖ |Sₖ|^(1/d) / n."""
    volume = _volume(sample)
    return sample * along(share @ volume / volume, sample)


def _proportional(sample: Array, share: Array, volume: Array) -> Array:
    """One shape, Σₖ = λₖ C, by alternating C = Σₖ nₖ Sₖ / (n λₖ) and λₖ = tr(C⁻¹ Sₖ) / d."""

    def alternate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shape = jnp.tensordot(share / state[0], sample, 1)[None]
        if sample.ndim == 2:
            return (sample / shape).mean(1), shape
        white = linalg.whitener(shape)
        return ((white @ sample) * white).sum(2).mean(1), shape

    volume, shape = lax.fori_loop(0, _ALTERNATIONS, alternate, (volume, sample[:1]))
    return along(volume, sample) * shape
