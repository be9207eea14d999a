"""The names of the numbers that are measured of each step."""

import numpy as np

_FIELDS = (
    # The new point's totals, with Σ |F|·|x| added to the magnitude: rounding x moves L that much.
    *("energy", "lyapunov", "magnitude", "near_ties"),
    "moved",  # how many numbers moved by more than the tolerance
    "broken",  # how many are not finite
    "squared_step",
    "bracketed",  # Σ ‖Δ_i‖²·(a·degree_i + b_i); NaN if a moving agent's bracket is negative
    "degrees",
    "fingerprint",  # of the new state, to notice an exact repeat
)
MEASURES = np.dtype([(name, np.float64) for name in _FIELDS])
COLUMNS = len(_FIELDS)
#: Those that a stored dual adds to.
OF_MOVES = "moved", "broken", "fingerprint"

# Odd constants with well-mixed bits, as signed 64-bit integers.
POSITION_MIX, VALUE_MIX = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D
