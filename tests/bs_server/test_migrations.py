"""Changes of the schema, on a released data folder."""

import shutil

import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations

from bs_server.errors import StationError
from bs_server.store.database import migrate, open_engine
from tests.servers import ROOT


@pytest.fixture
def engine(tmp_path):
    path = shutil.copy(ROOT / "tests/stored/0001/data/station.sqlite", tmp_path)
    yield (opened := open_engine(path))
    opened.dispose()


def value(engine, sql):
    with engine.connect() as connection:
        return connection.exec_driver_sql(sql).scalar()


def test_a_table_that_others_refer_to_can_be_rebuilt(engine):
    def rebuild(connection):
        operations = Operations(MigrationContext.configure(connection))
        with operations.batch_alter_table("models", recreate="always") as table:
            table.drop_column("error")

    migrate(engine, rebuild)
    assert value(engine, "SELECT count(*) FROM terminals JOIN models ON model = models.id") == 2
    assert value(engine, "PRAGMA foreign_keys") == 1


def test_a_change_that_breaks_a_reference_is_undone(engine):
    with pytest.raises(StationError, match="refers to one in models"):
        migrate(engine, lambda connection: connection.exec_driver_sql("DELETE FROM models"))
    assert value(engine, "SELECT count(*) FROM models") == 3
