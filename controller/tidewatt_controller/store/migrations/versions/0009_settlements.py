"""How each grid event was kept."""

from alembic import op
from sqlalchemy import Column, String, Text

revision = "0009"
down_revision = "0008"

_KEY = {"site": 200, "source": 200, "event_id": 200, "learned_at": 20}


def upgrade() -> None:
    op.create_table(
        "settlements",
        *(Column(name, String(size), primary_key=True) for name, size in _KEY.items()),
        Column("starts_at", String(20), nullable=False),
        Column("ends_at", String(20), nullable=False),
        Column("body", Text, nullable=False),
    )
    op.create_index("ix_settlements_site", "settlements", ["site", "ends_at"])
