"""When the report that a terminal is served from came. Later ones may not have been decodable."""

from alembic import op
from sqlalchemy import Column, Float

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    """Add the column. For earlier terminals, only the time of their last report is known."""
    op.add_column("terminals", Column("reported_at", Float, nullable=False, server_default="0"))
    op.execute("UPDATE terminals SET reported_at = last_seen")
