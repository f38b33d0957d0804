"""A simulated battery."""

from tidewatt_models.formats.problem import BatterySpec


class SimulatedBattery:
    def __init__(self, settings: BatterySpec, soc: float, step_hours: float) -> None:
        self._settings = settings
        self._kw_per_soc = settings.capacity_kwh / step_hours
        self.soc = soc

    def possible_kw(self, wanted_kw: float) -> float:
        """As much of `wanted_kw` (discharge is positive) as power and charge allow."""
        battery = self._settings
        most_in_kw = max(0.0, battery.max_soc - self.soc) * self._kw_per_soc / battery.efficiency
        most_out_kw = max(0.0, self.soc - battery.min_soc) * self._kw_per_soc * battery.efficiency
        return max(-battery.power_kw, -most_in_kw, min(wanted_kw, battery.power_kw, most_out_kw))

    def run(self, wanted_kw: float) -> float:
        kw = self.possible_kw(wanted_kw)
        efficiency = self._settings.efficiency
        self.soc -= (kw / efficiency if kw > 0 else kw * efficiency) / self._kw_per_soc
        return kw
