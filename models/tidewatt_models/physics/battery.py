"""A battery over one interval. Discharge is positive."""

from tidewatt_models.formats.problem import BatterySpec


def possible_kw(battery: BatterySpec, soc: float, wanted_kw: float, hours: float) -> float:
    """As much of `wanted_kw` as the battery's power and band allow. Outside the band it only moves towards it."""
    kw_per_soc = battery.capacity_kwh / hours
    most_in_kw = max(0.0, battery.max_soc - soc) * kw_per_soc / battery.efficiency
    most_out_kw = max(0.0, soc - battery.min_soc) * kw_per_soc * battery.efficiency
    return max(-battery.power_kw, -most_in_kw, min(wanted_kw, battery.power_kw, most_out_kw))


def soc_after(battery: BatterySpec, soc: float, battery_kw: float, hours: float) -> float:
    drawn_kw = battery_kw / battery.efficiency if battery_kw > 0 else battery_kw * battery.efficiency
    return soc - drawn_kw * hours / battery.capacity_kwh
