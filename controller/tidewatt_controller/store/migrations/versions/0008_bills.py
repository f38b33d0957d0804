"""Energy, peak, money and the intensity's source among each step's figures and their daily sums.

Both tables follow from the rows. They are made anew, and filled in the background.
"""

from typing import Any

from alembic import op
from sqlalchemy import Column, Double, Integer, String, Text

revision = "0008"
down_revision = "0007"

_PREFIXES = ("", "estimated_")
_OF_A_SAVING = (
    *("saved_kg", "servers_kg", "traffic_kg", "batch_kg", "battery_kg", "saved_embodied_kg", "baseline_kg"),
    *("modelled_kg", "beyond_metered", "beyond_metered_kg", "saved_kwh", "saved_energy_cost", "saved_wear_cost"),
    *("baseline_grid_kw", "modelled_grid_kw", "modelled_peak_kw"),
)
_SUMMED = (
    *("steps", "unmeasured_steps", "metered", "corrected_steps", "impossible_steps", "estimated_steps"),
    *("operating_kg", "embodied_kg", "requests", "requests_kg"),
    *("compared_steps", "compared_kwh", "error_kwh", "absolute_error_kwh"),
    *("month_share", "grid_kwh", "factored_kwh", "priced_steps", "energy_cost", "fixed_cost", "wear_cost"),
    *("peak_kw", "swing_kw"),
    *(prefix + name for prefix in _PREFIXES for name in _OF_A_SAVING),
)
_DETAILS = (
    *("carbon_g_per_kwh", "grid_kw", "power_kw", "pv_used_kw", "charge_kw", "discharge_kw", "interactive_served_rps"),
    *("batch_served_rps", "modelled_kw", "operating_g_per_request", "baseline_kw", "estimated_baseline_kw"),
    *("first_operating_kg", "price_per_kwh"),
)
_LABELS = (
    *("unknown", "estimated_unknown", "month", "currency", "demand_charges", "peak_basis", "grid_basis"),
    *("carbon_source", "emission_factors"),
)
_GROUP: dict[str, Any] = {
    **dict.fromkeys(("carbon_signal", "work_unit"), String(20)),
    **dict.fromkeys(("step_minutes", "metering_minutes", "intervals_per_step"), Integer()),
    **dict.fromkeys(_LABELS, Text()),
}


def upgrade() -> None:
    op.drop_table("step_figures")
    op.drop_table("daily_sums")
    op.create_table(
        "step_figures",
        Column("time", String(20), primary_key=True),
        Column("site", String(200), primary_key=True),
        *(Column(name, kind, nullable=False) for name, kind in _GROUP.items()),
        *(Column(name, Double) for name in (*_SUMMED, *_DETAILS)),
        Column("corrections", Text),
    )
    op.create_index("ix_step_figures_site", "step_figures", ["site", "time"])
    op.create_table(
        "daily_sums",
        Column("time", String(20), primary_key=True),
        Column("site", String(200), primary_key=True),
        Column("first", String(20), primary_key=True),
        Column("last", String(20), nullable=False),
        *(Column(name, kind, nullable=False) for name, kind in _GROUP.items()),
        *(Column(name, Double) for name in _SUMMED),
    )
    op.execute("UPDATE marks SET unsummed_until = (SELECT max(time) FROM ledger)")
