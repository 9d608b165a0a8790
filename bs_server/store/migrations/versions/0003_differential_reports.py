"""Whether a terminal sends differential reports, and the chain of its last ones."""

from alembic import op
from sqlalchemy import Boolean, Column, LargeBinary, false

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    """Add the two columns. Earlier terminals send no differential reports."""
    op.add_column(
        "terminals", Column("differential", Boolean, nullable=False, server_default=false())
    )
    op.add_column("terminals", Column("last_chain", LargeBinary))
