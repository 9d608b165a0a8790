"""The tables as they are now. A change here needs a migration in `migrations/versions`."""

from sqlalchemy import (
    JSON,
    Boolean,
    Column,
    Float,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    false,
)

metadata = MetaData()

datasets = Table(
    "datasets",
    metadata,
    Column("id", String, primary_key=True),
    Column("created", Float, nullable=False),
    Column("description", JSON, nullable=False),
    Column("sha256", String, nullable=False),
)

# A model outlives its dataset, so the dataset's id is only a part of the request.
models = Table(
    "models",
    metadata,
    Column("id", String, primary_key=True),
    Column("created", Float, nullable=False),
    Column("request", JSON, nullable=False),
    Column("status", String, nullable=False),
    Column("error", String),
    Column("description", JSON),
    Column("sha256", String),
)

cells = Table(
    "cells",
    metadata,
    Column("id", String, primary_key=True),
    Column("created", Float, nullable=False),
    Column("model", String, ForeignKey("models.id"), nullable=False),
    Column("served", JSON, nullable=False),
    Column("attach_key", String, nullable=False),
    Column("reports", Integer, nullable=False),
)

terminals = Table(
    "terminals",
    metadata,
    Column("id", String, primary_key=True),
    Column("created", Float, nullable=False),
    Column("cell", String, ForeignKey("cells.id"), nullable=False),
    Column("model", String, ForeignKey("models.id"), nullable=False),
    Column("token_sha256", String, nullable=False),
    Column("snr_db", Float, nullable=False),
    Column("last_index", Integer),
    Column("last_further", LargeBinary),
    Column("last_gain", Integer),
    Column("differential", Boolean, nullable=False, server_default=false()),
    Column("last_chain", LargeBinary),
    Column("reports", Integer, nullable=False),
    Column("last_seen", Float, nullable=False),
    Column("reported_at", Float, nullable=False, server_default="0"),
)
