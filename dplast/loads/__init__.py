"""Values that vary in time and space, the conditions that carry them, and the tables that they come from."""

from dplast.loads.ramp import Ramp

__all__ = ["Ramp"]
