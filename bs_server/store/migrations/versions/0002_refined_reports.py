"""The bytes after a terminal's last index, and its last gain."""

from alembic import op
from sqlalchemy import Column, Integer, LargeBinary

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    """Add the two columns, which are empty for earlier terminals."""
    op.add_column("terminals", Column("last_further", LargeBinary))
    op.add_column("terminals", Column("last_gain", Integer))
