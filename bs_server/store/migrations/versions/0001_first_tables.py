"""Datasets, models, cells and terminals."""

from typing import Any

from alembic import op
from sqlalchemy import JSON, Column, Float, ForeignKey, Integer, String

revision = "0001"
down_revision = None


def _create(table: str, required: dict[str, tuple[Any, ...]], optional: dict[str, Any]) -> None:
    op.create_table(
        table,
        Column("id", String, primary_key=True),
        Column("created", Float, nullable=False),
        *(Column(name, *kind, nullable=False) for name, kind in required.items()),
        *(Column(name, kind) for name, kind in optional.items()),
    )


def upgrade() -> None:
    """Create the four tables."""
    _create("datasets", {"description": (JSON,), "sha256": (String,)}, {})
    _create(
        "models",
        {"request": (JSON,), "status": (String,)},
        {"error": String, "description": JSON, "sha256": String},
    )
    _create(
        "cells",
        {
            "model": (String, ForeignKey("models.id")),
            "served": (JSON,),
            "attach_key": (String,),
            "reports": (Integer,),
        },
        {},
    )
    _create(
        "terminals",
        {
            "cell": (String, ForeignKey("cells.id")),
            "model": (String, ForeignKey("models.id")),
            "token_sha256": (String,),
            "snr_db": (Float,),
            "reports": (Integer,),
            "last_seen": (Float,),
        },
        {"last_index": Integer},
    )
