"""The record of what happened, for the status page."""

from alembic import op
from sqlalchemy import Column, String, Text

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "history",
        Column("site", String(200), primary_key=True),
        Column("kind", String(20), primary_key=True),
        Column("body", Text, nullable=False),
    )
