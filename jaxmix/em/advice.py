"""Warnings about a concrete fit. Each names its cause, and the remedy that suits it."""

from typing import Any

import numpy as np

from jaxmix.data.rows import Data
from jaxmix.distribution.density import from_joint, likeliest
from jaxmix.em.result import Fit
from jaxmix.families.abilities import conditioning, widening
from jaxmix.families.abilities.widening import Floor
from jaxmix.mixture import Mixture
from jaxmix.status import Status, warn

_MOST_NAMED = 12


def warn_about_rows(data: Data, floor: Floor | None) -> None:
    """Name the columns that are flat, and any doubt about the units."""
    if data.on_host and (doubt := widening.misgiving(data.family, _counted(data)[0].T)):
        warn(doubt)
    if floor is None or not (involved := np.asarray(floor.involved)).any():
        return
    constant = involved & (np.asarray(floor.step) == 0)
    kinds = [
        ("constant", constant),
        ("collinear, so that one follows from others", involved & ~constant),
    ]
    found = [f"{_columns(data, mask)} {what}" for what, mask in kinds if mask.any()]
    warn(
        f"{'; '.join(found)}. Every component gets the same small variance there, which only "
        "shifts the log-likelihood: drop the redundant columns for densities that mean something"
    )


def warn_about_fit(fit: Fit, data: Data, is_sample: bool = False) -> None:
    """Warn if a fit did not converge, has a collapsed component, or beat a likelier one."""
    status = Status(int(fit.status))
    if status == Status.COLLAPSED:
        collapsed = np.flatnonzero(fit.collapsed).tolist()
        causes = _causes(fit.mixture, data, collapsed[:_MOST_NAMED], is_sample)
        also = [] if fit.converged else [f"Also, {Status.MAX_ITER.message}"]
        warn(". ".join([f"Collapsed components: {collapsed}", *causes, *also]))
    elif status == Status.NOT_FINITE and data.on_host and not is_sample:
        warn(status.message + _overflow(data))
    elif status != Status.CONVERGED:
        warn(status.message)
    if fit.set_aside is not None:
        warn(
            "a fit with a far higher likelihood was set aside, since it owes that to a narrow "
            "component on a few rows or on one rounded value. If that component is real, fit "
            "again with init=fit.set_aside"
        )


def _causes(mixture: Mixture, data: Data, components: list[int], is_sample: bool) -> list[str]:
    """Why each component collapsed, from the rows that it is the likeliest source of."""
    arrays = (*data.rows[:2], from_joint(likeliest, mixture.replace(family=data.family), data))
    if not all(getattr(a, "is_fully_addressable", True) for a in arrays):
        return [Status.COLLAPSED.message]
    x, weight, owner = map(np.asarray, arrays)
    n_rows = max(weight.sum(dtype=float), np.count_nonzero(weight))
    fewer = "use fewer components, " * (len(mixture.weights) > 1)
    causes = []
    for j in components:
        own = np.flatnonzero((owner == j) & (weight > 0))
        rows = float(np.asarray(mixture.weights)[j]) * n_rows
        if rows < 0.01:
            causes.append(f"Component {j} is empty: use fewer components, or another start")
            continue
        if diagnosis := conditioning.collapse_advice(data.family):
            causes.append(f"Component {j} has collapsed: {diagnosis}")
            continue
        value, share = _commonest(x[own], weight[own])
        if 0 < len(own) <= 2 and rows < 2.5 and len(x) > 10 * len(own):
            named = [f"row {i}, at " * (not is_sample) + _shown(x[i]) for i in own]
            remedy = "check for a wrong value and drop it, or use a family with heavier tails"
            causes.append(f"Component {j} holds only {' and '.join(named)}: {remedy}")
        elif share > 0.9 and rows > 1.5:
            atom = f"jm.PointMass({_shown(value)})"
            remedy = f"if those ties are real, give them {atom} in jm.Heterogeneous"
            causes.append(
                f"Component {j} has collapsed, with {rows:.0f} rows on the value "
                f"{_shown(value)}: {remedy}"
            )
        elif cause := widening.diagnosis(mixture.family, mixture.params, j, data.columns):
            causes.append(f"Component {j} has collapsed, since {cause}")
        else:
            causes.append(
                f"Component {j} has collapsed, since its {rows:.0f} rows are too few or too alike "
                f"to show its spread: {fewer}use a simpler family, or add rows"
            )
    return causes


def _overflow(data: Data) -> str:
    """Name the row with the largest value, if the float type cannot hold its square."""
    x, weight, _ = data.rows
    size = np.where(np.isfinite(x), abs(x), 0).reshape(len(x), -1).max(1) * (weight > 0)
    if size.max() < np.finfo(x.dtype).max ** 0.45:
        return ""
    row = size.argmax()
    return f". Row {row}, at {_shown(x[row])}, is too large to square: correct it, or rescale x"


def _commonest(x: np.ndarray, weight: np.ndarray) -> tuple[Any, float]:
    if not len(x):
        return np.nan, 0.0
    values, index = np.unique(x, axis=0, return_inverse=True)
    totals = np.bincount(index.ravel(), weight)
    return values[totals.argmax()], totals.max() / totals.sum()


def _shown(value: Any) -> str:
    cells = [f"{cell + 0.0:.7g}" for cell in np.ravel(value)]
    if len(cells) == 1:
        return cells[0]
    return f"[{', '.join(cells[:_MOST_NAMED])}{', ...' * (len(cells) > _MOST_NAMED)}]"


def _columns(data: Data, mask: np.ndarray) -> str:
    names = [
        f"column {data.columns[j] if data.columns else j!r}" for j in np.flatnonzero(mask).tolist()
    ]
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"{', '.join(names[:_MOST_NAMED])}{more} {'is' if len(names) == 1 else 'are'}"


def _counted(data: Data) -> tuple[np.ndarray, np.ndarray]:
    x, weight, _ = data.rows
    return (x, weight) if weight.all() else (x[weight > 0], weight[weight > 0])
