"""How much the suite does. ECOOBS_CASES is a number of cases, or a range of seeds as `40:50`."""

import os

DEFAULT = 32
_first, _, _end = os.environ.get("ECOOBS_CASES", str(DEFAULT)).rpartition(":")
SEEDS = range(int(_first or 0), int(_end))
# The calibration runs grow with the number of cases.
EFFORT = max(1, len(SEEDS) // DEFAULT)
