"""Fits of an estimator's rows, each of which holds its warnings back until it is the one kept."""

import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning

import jaxmix as jm
from jaxmix.core.arguments import whole_number
from jaxmix.data.frequencies import refuse_too_little
from jaxmix.data.rows import read
from jaxmix.data.table import Rows
from jaxmix.em.fit import fit_as_asked
from jaxmix.em.request import Request
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture
from jaxmix.status import holding_warnings

_PLAIN_PASSES = 100  # the whole of a run in scikit-learn, by default
# What `jaxmix.fit` calls things, and what an estimator does.
_TERMS = {
    r"init=fit\.mixture": "warm_start=True",
    r"init=fit\.set_aside": "the mixture `set_aside_` as the start",
    r" \(see fit\.collapsed\)": "",
    r"""(?<![\w'"-])k(?![\w'"-])""": "n_components",
}


class Run(NamedTuple):
    """A fit of NumPy arrays, and the warnings that it gave."""

    fit: jm.Fit
    held: list[str]

    def report(self, iterated: bool) -> None:
        """Warn the caller of `fit`. One who asked for no iteration expects no convergence."""
        converged = self.fit.status == jm.Status.CONVERGED
        for text in self.held if converged or iterated else []:
            for theirs, ours in _TERMS.items():
                text = re.sub(theirs, ours, text)
            warnings.warn(text, jm.FitWarning if converged else ConvergenceWarning, stacklevel=3)


class Runner(NamedTuple):
    """`jaxmix.fit`, with the family, the data and the stopping rule filled in."""

    family: Family
    x: Any
    sample_weight: Any
    stopping: dict[str, Any]

    def __call__(self, k: int | None = None, **options: Any) -> Run:
        options = self.stopping | options
        request = Request.of(options)
        # An estimator is usually fitted again with other K, so those share faster code.
        request = request._replace(largest=8, repeats=8, at_least=(request.n_init or 1) > 1)
        rows = self.x, k, self.sample_weight, None
        with holding_warnings() as held:
            fit = fit_as_asked(request, self.family, *rows, options["progress"])
        return Run(jax.tree.map(np.array, fit), held)

    def cautiously(self, init: Mixture) -> Run:
        """A run that begins as plain EM. Jumps from a random start tend to starve a component."""
        most = whole_number(self.stopping["max_iter"], "max_iter", 0)
        first = self(init=init, accelerate=False, max_iter=min(most, _PLAIN_PASSES))
        cut_short = first.fit.status in (jm.Status.MAX_ITER, jm.Status.COLLAPSED)
        if first.fit.converged or not cut_short or most <= _PLAIN_PASSES:
            return first
        fit, held = self(init=first.fit.mixture, max_iter=most - _PLAIN_PASSES)
        history = jax.tree.map(
            lambda a, b: np.concatenate([a, b[1:]]), first.fit.history, fit.history
        )
        return Run(fit.replace(n_iter=first.fit.n_iter + fit.n_iter, history=history), held)

    def rows(self, k: int) -> Rows:
        """The data as NumPy arrays, checked as a fit of k components checks it."""
        data = read(self.family, self.x, self.sample_weight, k=k)
        refuse_too_little(data, k, weighted=self.sample_weight is not None)
        return jax.tree.map(np.asarray, data.rows)


def best_of(runs: Iterable[Run]) -> tuple[int, Run]:
    """The likeliest of the soundest runs, and its index. None is made after an interrupted one."""
    made = []
    for run in runs:
        made.append(run)
        if run.fit.status == jm.Status.INTERRUPTED:
            break

    def standing(entry: tuple[int, Run]) -> tuple[bool, bool, float]:
        fit = entry[1].fit
        finite = fit.status != jm.Status.NOT_FINITE and np.isfinite(fit.log_likelihood)
        return bool(finite), not fit.collapsed.any(), float(fit.log_likelihood)

    return max(enumerate(made), key=standing)
