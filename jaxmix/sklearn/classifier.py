"""Discriminant analysis with a mixture for each class (Fraley and Raftery 2002)."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxmix as jm
from jaxmix.core.arguments import naming
from jaxmix.core.forks import refuse_if_forked
from jaxmix.data.column_families import with_categories
from jaxmix.data.frequencies import refuse_too_little
from jaxmix.data.resolution import floor_of
from jaxmix.data.rows import read
from jaxmix.em.request import MAX_ITER, Request
from jaxmix.families.abilities.widening import FEW_ROWS, Floor, has_matrix, span
from jaxmix.families.base import Family, check_family
from jaxmix.families.gaussian.covariance import CODES
from jaxmix.inference.selection import Selection, select_as_asked, sizes_of
from jaxmix.sklearn.base import draw_key, widest_floats
from jaxmix.status import holding_warnings

_ROWS = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class MixtureClassifier(ClassifierMixin, BaseEstimator):
    """A classifier that fits a mixture to each class, as mclust's `MclustDA` does.

    Each class gets its own family and number of components from `jaxmix.select`. A row goes to
    the class with the greatest prior × density. NaN cells are integrated out.

    Args:
        families: A family, or several to choose among. None is the 14 covariance structures of
            `MultivariateNormal`, each with as many components as a class has rows for: 6 for each
            axis-aligned one, and else d + 1.
        n_components: A number of components, or several to choose among.
        criterion: As in `jaxmix.select`.
        priors: The classes' probabilities, in sorted order. None is their shares of the rows.
        n_init: As in `jaxmix.select`.
        max_iter: The most passes over a class's rows in a run.
        random_state: The seed of the starts.

    Attributes:
        classes_: The labels that have rows of some weight, sorted.
        priors_: Their probabilities.
        mixtures_: Each class's `Mixture`, holding NumPy arrays.
        selections_: Each class's `Selection`, whose `table` compares the candidates.
        n_iter_: The passes of each class's fit.

    Example:
        >>> model = MixtureClassifier(jm.Poisson(), 1).fit([[1], [2], [8], [9]], list("aabb"))
        >>> model.predict([[0], [7]]).tolist()
        ['a', 'b']
    """

    def __init__(
        self,
        families: Family | Sequence[Family] | None = None,
        n_components: int | Sequence[int] = (1, 2, 3, 4, 5),
        *,
        criterion: str = "bic",
        priors: Any = None,
        n_init: int | None = None,
        max_iter: int = MAX_ITER,
        random_state: Any = None,
    ) -> None:
        self.families = families
        self.n_components = n_components
        self.criterion = criterion
        self.priors = priors
        self.n_init = n_init
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose and fit a mixture for each class.

        Args:
            X: Rows (n, d) of numbers. float32 stays float32, and anything else becomes float64.
            y: Their classes (n,).
            sample_weight: Their frequencies (n,).
        """
        refuse_if_forked()
        x, y = validate_data(self, X, y, ensure_min_samples=2, **_ROWS)
        check_classification_targets(y)
        key = draw_key(check_random_state(self.random_state))
        request = Request.of({"key": key, "n_init": self.n_init, "max_iter": self.max_iter})
        with widest_floats():
            floors, weight = _surveyed(self._families(x.shape[1]), x, sample_weight)
            classes = np.unique(y[weight > 0])
            members = [(y == label) & (weight > 0) for label in classes]
            priors = self._priors(np.array([weight[own].sum(dtype=float) for own in members]))
            selections, doubts = [], dict[str, list[str]]()
            for label, own in zip(classes.tolist(), members, strict=True):
                rows, frequencies = _distinct(x[own], weight[own])
                with naming(f"class {label!r}"), holding_warnings() as held:
                    selections.append(self._select(request, floors, rows, frequencies))
                for text in held:
                    doubts.setdefault(text, []).append(repr(label))
        self.classes_, self.priors_, self.selections_ = classes, priors, selections
        self.mixtures_ = [selection.best.mixture for selection in selections]
        self.n_iter_ = np.array([selection.best.n_iter for selection in selections])
        for text, labels in doubts.items():
            warnings.warn(f"class {', '.join(labels)}: {text}", jm.FitWarning, stacklevel=2)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class (n,) of each row."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability (n, classes) that each row belongs to each class."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The log of `predict_proba`, which stays finite where that rounds to zero."""
        joint = self.predict_joint_log_proba(X)
        if (impossible := ~np.isfinite(joint.max(1))).any():
            raise ValueError(f"row {impossible.argmax()} of X has no density under any class")
        return log_softmax(joint, axis=1)

    def predict_joint_log_proba(self, X: Any) -> np.ndarray:
        """The log of prior × density, (n, classes). A row unlike every class is low in all."""
        refuse_if_forked()
        check_is_fitted(self, "mixtures_")
        x = validate_data(self, X, reset=False, **_ROWS)
        x = x.astype(np.result_type(x, self.mixtures_[0].weights), copy=False)
        with widest_floats(), np.errstate(divide="ignore"):
            densities = np.stack([jm.log_prob(mixture, x) for mixture in self.mixtures_], 1)
            return densities + np.log(self.priors_).astype(densities.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _families(self, d: int) -> list[Family]:
        if self.families is None:  # one column has a volume, but no shape or orientation
            return [jm.MultivariateNormal(code) for code in (CODES if d > 1 else ("EII", "VII"))]
        families = list(self.families) if isinstance(self.families, Iterable) else [self.families]
        for family in families:
            check_family(family)
        if len({family.discrete for family in families}) != 1:
            raise ValueError(
                "families must hold at least one family, and be all discrete or all continuous: "
                "one class's masses cannot be compared with another's densities"
            )
        return families

    def _priors(self, totals: np.ndarray) -> np.ndarray:
        if self.priors is None:
            return totals / totals.sum()
        priors = np.array(self.priors, float)
        if priors.shape != totals.shape or not (priors.min() >= 0 and abs(priors.sum() - 1) < 1e-6):
            raise ValueError(
                f"priors must be {len(totals)} probabilities that sum to 1, one for each class; "
                f"got {self.priors!r}"
            )
        return priors

    def _select(
        self, request: Request, floors: dict[Family, Floor | None], x: np.ndarray, weight: Any
    ) -> Selection:
        sizes = sizes_of(list(floors), self.n_components)
        if self.families is None:
            sizes = _within_reach(sizes, *x.shape)
        chosen = select_as_asked(
            request, sizes, x, self.criterion, weight, floors=floors, strict=False
        )
        return dataclasses.replace(chosen, best=jax.tree.map(np.array, chosen.best))


def _surveyed(
    families: list[Family], x: np.ndarray, weight: Any
) -> tuple[dict[Family, Floor | None], np.ndarray]:
    """Each family with the categories and the floor of all the rows, and the checked weights.

    Classes must share both. With a floor of its own, each class would give a constant column
    another variance, and that column would then sway the prediction.
    """
    floors = {}
    for family in families:
        data = read(family, x, weight)
        refuse_too_little(data, 1)
        floors[with_categories(family, data.found)] = floor_of(data.family, data.rows, None)
    return floors, data.rows.weight


def _within_reach(sizes: dict[Family, list[int]], n: int, d: int) -> dict[Family, list[int]]:
    """Leave out the candidates whose components n rows are too few to give a spread."""
    needs = {family: span(family, d) + (1 if has_matrix(family) else FEW_ROWS) for family in sizes}
    kept = {
        family: [k for k in ks if k * needs[family] <= n] or ks[: not has_matrix(family)]
        for family, ks in sizes.items()
    }
    return {family: ks for family, ks in kept.items() if ks}


def _distinct(x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted rows with their total weights, so that starts see neither order nor repetition."""
    rows, index = np.unique(x, axis=0, return_inverse=True)
    return rows, np.bincount(index.ravel(), weight)
