"""Checks that a battery's power reading agrees with the change in its charge."""

from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from tidewatt_models.formats.problem import BatterySpec

_TELLING_SHARE = 0.02  # of the capacity: two notches of a gauge in whole percent
_ALIKE_TIMES = 3.0
_UNEXPLAINED_SHARE = 0.1
_SWAPPED = "has its sign swapped: it says discharge while the charge rises, or the reverse; discharge must be positive"


class BatteryStep(NamedTuple):
    time: datetime
    discharged_kwh: float  # by the meter; charging is negative
    soc_change: float | None


def battery_objections(battery: BatterySpec, steps: Iterable[BatteryStep]) -> dict[datetime, str]:
    """For each step in which the power reading is refused, the reason. `steps` are oldest first.

    Small flows are added up until they are large enough to compare. Once the sign is found to be swapped, every step is
    refused until power and charge agree again.
    """
    objections, swapped = {}, False
    metered = gauged = 0.0  # shares of the capacity, lost since the last verdict
    for time, discharged_kwh, soc_change in steps:
        share = discharged_kwh / battery.capacity_kwh
        if soc_change is not None and abs(soc_change) >= _UNEXPLAINED_SHARE and abs(share / soc_change) < 0.1:
            objections[time] = (
                f"shows {abs(discharged_kwh):,.3g} kWh while the charge moves by {abs(soc_change):.0%} of "
                f"{battery.capacity_kwh:,g} kWh; check the query and its unit"
            )
        elif soc_change is not None:
            metered, gauged = metered + share, gauged - soc_change
            if abs(metered) >= _TELLING_SHARE:
                if 1 / _ALIKE_TIMES <= abs(gauged / metered) <= _ALIKE_TIMES:  # else the gauge has jumped or is stuck
                    swapped = gauged / metered < 0
                metered = gauged = 0.0
        if swapped and discharged_kwh:
            objections[time] = _SWAPPED
    return objections
