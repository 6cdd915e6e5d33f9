"""The base of families that change a little of another."""

import inspect
from operator import attrgetter
from typing import ClassVar

from jaxmix.families.base import Family


class Wrapper(Family):
    """A family that is `family` in everything that a subclass does not override."""

    family: Family
    children: ClassVar[tuple[str, ...]] = ("family",)


for _name in {*vars(Family), *inspect.get_annotations(Family)} - {"lacks"}:
    if not _name.startswith("_"):
        setattr(Wrapper, _name, property(attrgetter(f"family.{_name}")))
