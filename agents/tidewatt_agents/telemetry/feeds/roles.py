"""The bounds and fallbacks of the carbon, PV and price feeds, for both real and replayed providers."""

from tidewatt_agents.telemetry.feeds.feed import Role
from tidewatt_agents.telemetry.steps import SIGNED, Bounds
from tidewatt_runtime.files.series import MAX_G_PER_KWH


def carbon_role(provider: str, substitute_g_per_kwh: float | None = None) -> Role:
    return Role(f"carbon from {provider}", Bounds(most=MAX_G_PER_KWH), substitute_g_per_kwh)


def pv_role(provider: str, bounds: Bounds = SIGNED) -> Role:
    return Role(f"PV from {provider}", bounds, floor=0.0)


def price_role(provider: str) -> Role:
    return Role(f"prices from {provider}", SIGNED, repeats_daily=True)
