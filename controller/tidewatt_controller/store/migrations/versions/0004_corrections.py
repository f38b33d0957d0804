"""Corrections of the ledger, the figures that they replaced, and the savings still to recompute."""

from alembic import op
from sqlalchemy import BigInteger, Column, String, Text

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "corrections",
        Column("id", BigInteger, primary_key=True, autoincrement=False),
        Column("body", Text, nullable=False),
    )
    op.create_table(
        "row_changes",
        Column("correction", BigInteger, primary_key=True, autoincrement=False),
        Column("time", String(20), primary_key=True),
        Column("site", String(200), primary_key=True),
        Column("part", String(20), primary_key=True),
        Column("body", Text, nullable=False),
    )
    op.create_table(
        "first_rows",
        Column("site", String(200), primary_key=True),
        Column("time", String(20), primary_key=True),
        Column("body", Text, nullable=False),
    )
    op.create_table(
        "replays",
        Column("site", String(200), primary_key=True),
        Column("kind", String(20), primary_key=True),
        Column("correction", BigInteger, nullable=False),
        Column("body", Text, nullable=False),
    )
