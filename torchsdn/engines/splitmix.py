"""Random bits that depend on a key and a counter alone, the same on every device."""

from torch import Tensor

# SplitMix64's constants, as signed integers.
GOLDEN, FIRST_MIX, SECOND_MIX = (c - 2**64 for c in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def shifted(bits: Tensor, places: int) -> Tensor:
    return (bits >> places) & (2 ** (64 - places) - 1)


def splitmix(key: Tensor, counter: Tensor) -> Tensor:
    """Output number ``counter``, from 0, of the SplitMix64 generator seeded with ``key``."""
    bits = key + (counter + 1) * GOLDEN
    bits = (bits ^ shifted(bits, 30)) * FIRST_MIX
    bits = (bits ^ shifted(bits, 27)) * SECOND_MIX
    return bits ^ shifted(bits, 31)
