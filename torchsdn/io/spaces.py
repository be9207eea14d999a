"""A space in plain values, for the files that name one."""

import math
from typing import Any

from torchsdn.parts.spaces import Space, Sphere, Torus


def space_in_json(space: Space | None) -> dict[str, Any] | None:
    """Strict JSON has no infinity, so the period of a coordinate that does not wrap is null."""
    if not isinstance(space, Torus):
        return None if space is None else {"kind": "sphere"}
    several = isinstance(space.period, tuple)
    periods = [None if period == math.inf else period for period in space.periods(1)]
    return {"kind": "torus", "period": periods if several else periods[0]}


def space_from(stored: dict[str, Any] | None) -> Space | None:
    if stored is None or stored["kind"] == "sphere":
        return None if stored is None else Sphere()
    period = stored["period"]
    return Torus([each or math.inf for each in period] if isinstance(period, list) else period or math.inf)
