"""A site's battery. Two of its rules are not linear: one direction at a time, and outside the band only towards it."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.planner.builder import Builder, increase
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.program import Solution

_NOISE = 1e-5  # kW or kWh
_BAND_NOISE_KWH = 1e-3  # a battery this near its band is in it


def define(b: Builder) -> None:
    """stored rises by charge * efficiency and falls by discharge / efficiency, and ends at its target or above."""
    if not b.shape.battery_site:
        return
    charge, discharge, stored = (b.variable(name, "battery", "step") for name in ("charge", "discharge", "stored"))
    gain = b.parameter("kwh_per_kw_in", "battery") * charge - b.parameter("kwh_per_kw_out", "battery") * discharge
    b.require("stored_energy", increase(stored) - gain, "=", b.parameter("first_kwh", "battery", "step"))
    last = stored.isel(step=[-1]).sum("step")
    b.require("final_charge", last + b.shortfall("final_charge", "battery"), ">=", b.parameter("last_kwh", "battery"))
    b.add_to("power", b.at_sites(charge - discharge, "battery"))


def parameters(instance: Instance) -> Values:
    """The batteries' bounds and costs. Charge at the start is charged its value, and charge at the end earns it."""
    if not instance.shape.battery_site:
        return {}
    window, size, power_kw = instance.window, _each(instance, "capacity_kwh"), _each(instance, "power_kw")
    first_kwh, efficiency = _each(instance, "soc") * size, _each(instance, "efficiency")[:, 0]
    first, value = np.zeros((2, len(size), window.steps))
    first[:, :1], value[:, -1:] = first_kwh, _each(instance, "stored_value_per_kwh")
    instance.fixed_cost += float(value[:, -1] @ first[:, 0])
    return {
        "charge.upper": power_kw,
        "discharge.upper": power_kw,
        "discharge.cost": instance.with_tie_break(0.0, power_kw.sum(), weight=1 / instance.unit_kw / 2),
        "stored.lower": np.minimum(_each(instance, "min_soc") * size, first_kwh),
        "stored.upper": np.maximum(_each(instance, "max_soc") * size, first_kwh),
        "stored.cost": -value / instance.unit_cost,
        "kwh_per_kw_in": window.hours * efficiency,
        "kwh_per_kw_out": window.hours / efficiency,
        "first_kwh": first,
        "last_kwh": (_each(instance, "target_soc") * size)[:, 0],
    }


def _each(instance: Instance, field: str) -> Floats:
    """A field of every battery, as a column."""
    sites = instance.window.problem.sites
    return np.array([getattr(sites[index].battery, field) for index in instance.shape.battery_site], float)[:, None]


def _levels_kwh(instance: Instance) -> tuple[Floats, Floats, Floats]:
    """What each battery holds at the start, and the bottom and the top of its band."""
    size = _each(instance, "capacity_kwh")
    first, lowest, highest = (_each(instance, field) * size for field in ("soc", "min_soc", "max_soc"))
    lowest = np.where(first > lowest - _BAND_NOISE_KWH, np.minimum(lowest, first), lowest)
    highest = np.where(first < highest + _BAND_NOISE_KWH, np.maximum(highest, first), highest)
    return first, lowest, highest


def direction_bounds(instance: Instance, values: Values, solution: Solution) -> Values:
    """Tighter bounds that rule out what `solution` does wrong; none if it keeps the two rules that are not linear.

    A relaxation seldom breaks them. Where it does, the direction that it leans to is fixed.
    """
    charge, discharge, stored = solution["charge"], solution["discharge"], solution["stored"]
    first, lowest, highest = _levels_kwh(instance)
    charges, discharges = charge > _NOISE, discharge > _NOISE
    low, high = stored < lowest - _NOISE, stored > highest + _NOISE
    both, sinks, swells = charges & discharges, low & discharges, high & charges
    if not (both | sinks | swells).any():
        return {}
    rising = np.diff(stored, prepend=first) >= 0
    # Once a battery is inside its band it stays there, and until then it moves one way.
    below, above = np.logical_and.accumulate(low, axis=1), np.logical_and.accumulate(high, axis=1)
    sinks, swells = (np.asarray(steps.any(axis=1, keepdims=True)) for steps in (sinks, swells))
    only_charge = (sinks & below) | (both & rising & ~(swells & above))
    only_discharge = (swells & above) | (both & ~only_charge)
    return {
        "charge.upper": np.where(only_discharge, 0, values["charge.upper"]),
        "discharge.upper": np.where(only_charge, 0, values["discharge.upper"]),
        "stored.lower": np.where(sinks & ~below, lowest, values["stored.lower"]),
        "stored.upper": np.where(swells & ~above, highest, values["stored.upper"]),
    }


def define_direction(instance: Instance, b: Builder) -> None:
    """For branching: a battery either charges, and then ends the step at or below its band's top, or the reverse."""
    first, lowest, highest = (column[:, 0] for column in _levels_kwh(instance))
    below, above = np.maximum(lowest - first, 0), np.maximum(first - highest, 0)
    waste_pays = (instance.window.per_site("grid_cost_per_kw")[list(instance.shape.battery_site)] < 0).any()
    if not (waste_pays or below.any() or above.any()):
        return
    charging, power = b.binary("charging", "battery", "step"), b.parameter("charge.upper", "battery", "step")
    b.require("only_charge", b["charge"] - power * charging, "<=", 0)
    b.require("only_discharge", b["discharge"] + power * charging, "<=", power)
    bottom, top = b.constant(lowest, "battery"), b.constant(highest + above, "battery")
    b.require("towards_band_from_below", b["stored"] + charging * b.constant(below, "battery"), ">=", bottom)
    b.require("towards_band_from_above", b["stored"] + charging * b.constant(above, "battery"), "<=", top)


def net_discharge_kw(instance: Instance, solution: Solution) -> Floats:
    """Discharge less charge, [site, step]."""
    net_kw = np.zeros((instance.shape.sites, instance.window.steps))
    net_kw[list(instance.shape.battery_site)] = solution["discharge"] - solution["charge"]
    return net_kw


def gained_value(instance: Instance, solution: Solution) -> float:
    """What the energy gained over the window is worth, in money."""
    gained_kwh = solution["stored"][:, -1:] - _levels_kwh(instance)[0]
    return float((_each(instance, "stored_value_per_kwh") * gained_kwh).sum())
