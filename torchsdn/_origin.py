"""Telling the library's own classes from a user's subclasses of them."""

from typing import ClassVar


class Subclassable:
    """A subclass may replace any formula, so a capability that rests on the formulas must require ``_ours``."""

    _ours: ClassVar[bool]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls._ours = cls.__module__.startswith("torchsdn.")
