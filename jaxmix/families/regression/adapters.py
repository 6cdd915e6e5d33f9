"""The family that does another's work on the rows of a `Given`."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

from jaxmix.core.arrays import namespace
from jaxmix.families.base import Family
from jaxmix.families.combinators.composite import Composite
from jaxmix.families.combinators.fixed import Fixed
from jaxmix.families.combinators.heterogeneous import Heterogeneous
from jaxmix.families.discrete.binomial import Binomial
from jaxmix.families.incomplete.missing import SkipMissing
from jaxmix.families.regression.fitting import Regressed
from jaxmix.families.regression.gated import Gated, Gating
from jaxmix.families.regression.grouped import Grouped
from jaxmix.families.regression.layout import Layout, Origin
from jaxmix.families.regression.regression import Regression
from jaxmix.families.regression.views import Assorted, Response, Trials, Unanswered
from jaxmix.families.wrapper import Wrapper


def fields_read(family: Family) -> set[str]:
    """The fields of a `Given` that a family reads, apart from y and the groups."""
    fields = set().union(*map(fields_read, _parts(family)))
    if isinstance(family, Regression):
        return fields | {"x", "offset"}
    if isinstance(family, Binomial) and family.trials is None:
        return {"trials"}
    return fields | {"gate"} if isinstance(family, Gated) else fields


def on_layout(family: Family, layout: Layout, incomplete: Callable[[Family], Family]) -> Family:
    """The working family, but for its origins. `incomplete` adapts a plain one to missing cells."""

    def of_rows(part: Family) -> Family:
        if not fields_read(part):
            return Response(incomplete(part) if layout.missing else part, layout)
        if isinstance(part, Heterogeneous):
            lead = [bool(fields_read(own)) for own in part.families].index(True)
            return Assorted(tuple(map(of_rows, part.families)), lead)
        if isinstance(part, Fixed):
            if "coef" in part.values and "coef" in part.tied:
                raise TypeError(f"{part} cannot both share and fix coefficients: use an offset")
            return part.around(of_rows(part.family))
        if isinstance(part, Regression):
            own: Family = Regressed(part.response, part.shared, layout._replace(slots=0))
        elif isinstance(part, Binomial):
            own = Trials(layout)
        else:
            raise TypeError(_misplaced(part))
        return Unanswered(SkipMissing(own), layout) if layout.missing else own

    if isinstance(family, Gated):
        return in_groups(Gating(of_rows(family.family), layout, None), layout.slots)
    return in_groups(of_rows(family), layout.slots)


def in_groups(family: Family, slots: int) -> Family:
    """A working family on groups of so many slots, or with 0 on single rows."""
    if isinstance(family, Gating):  # a gate has one say for a whole group
        return family.around(in_groups(family.family, slots))
    family = family.family if isinstance(family, Grouped) else family
    return Grouped(family, slots) if slots else family


def centred(family: Family, measure: Callable[[Any], tuple[Any, Any]], held: Any = None) -> Family:
    """A working family with its origins. `measure(part)` gives the moments of its `points`."""
    if isinstance(family, Fixed):
        held = family.values if held is None else held | family.values
    if isinstance(family, Gating | Regressed):
        mean, cov = measure(family)
        centre = mean if isinstance(family, Gating) else _centre(mean[:-1], held or {})
        family = _with(family, origin=Origin(centre, mean, cov))
    if isinstance(family, Assorted):
        return family.around(centred(part, measure, held) for part in family.families)
    if isinstance(family, Wrapper):
        return _with(family, family=centred(family.family, measure, held))
    return family


def _centre(mean: Any, held: dict[str, Any]) -> Any:
    """A held value stays put only in coordinates that do not mix it with a free one."""
    xp = namespace(mean, held)
    if "intercept" in held:
        return xp.zeros_like(mean)
    if "coef" not in held:
        return mean
    free = xp.isnan(xp.atleast_2d(held["coef"])).all(0)
    return xp.where(free, mean, 0) if len(free) in (1, len(mean)) else mean  # `Fixed` refuses that


def _with(old: Any, **fields: Any) -> Any:
    other = copy.copy(old)
    other._set(**fields)
    return other


def _parts(family: Family) -> Iterator[Family]:
    if isinstance(family, Regression):
        yield family.response
    elif isinstance(family, Wrapper):
        yield family.family
    elif isinstance(family, Composite):
        yield from family.families


def _misplaced(family: Family) -> str:
    if "gate" in fields_read(family):
        return (
            f"a gate sets the weights of all the components, so Gated must be outermost: {family}"
        )
    return (
        f"{family} is not supported: only Heterogeneous, Fixed and Gated take covariates or trials"
    )
