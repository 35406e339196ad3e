"""What a temperature that the user gives must be."""

from dplast.errors import InputError
from dplast.fem.symbolic import check_parameter
from dplast.loads.load import Load
from dplast.loads.ramp import Ramp

KELVIN = "It is absolute, and must be positive: give it in kelvin, which is degrees Celsius plus 273.15."


def check_temperature(load: Load) -> None:
    given = load.given
    check_parameter(load.name, given)
    if "T" in load.asks_for():
        raise InputError(f"{load.name} must be a number, a field or a function of the time, and cannot read T.")
    numbers = given.values if isinstance(given, Ramp) else [given]
    least = min((number for number in numbers if not callable(number)), default=1)
    if least <= 0:
        raise InputError(f"{load.name} is {least:g}. {KELVIN}")
