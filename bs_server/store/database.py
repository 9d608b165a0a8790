"""SQLite behind one thread, so that writes keep their order and never block the event loop."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Connection, Engine, Executable, Table, create_engine, event, select
from sqlalchemy.exc import DatabaseError, OperationalError

from bs_server.errors import DamagedError, StationError, StorageError
from bs_server.store.bulk import Statements

_PAUSE_SECONDS = 0.0005  # Enough for the event loop to take the GIL between two statements.


def _configure(connection: Any, record: object) -> None:
    # The driver's own BEGIN skips schema changes, which would let a migration stop half way.
    connection.isolation_level = None
    for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {pragma}")


def _upgrade(config: Config, connection: Connection) -> None:
    config.attributes["connection"] = connection
    command.upgrade(config, "head")


def open_engine(path: Path) -> Engine:
    """Open a SQLite file with durable writes, foreign keys and real transactions."""
    engine = create_engine(URL.create("sqlite", database=str(path)))
    event.listen(engine, "connect", _configure)
    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
    return engine


def migrate(engine: Engine, change: Callable[[Connection], object]) -> None:
    """Change the schema in one transaction, which must leave every reference whole.

    SQLite alters a table by dropping and rebuilding it, which foreign keys forbid. They can only be
    switched off outside a transaction.
    """
    with engine.connect() as connection:
        driver: Any = connection.connection.driver_connection
        driver.execute("PRAGMA foreign_keys = OFF")
        try:
            with connection.begin():
                change(connection)
                if broken := connection.exec_driver_sql("PRAGMA foreign_key_check").first():
                    raise DamagedError(
                        f"a record in {broken[0]} refers to one in {broken[2]} that is missing; "
                        "run `gmmfb check`, or restore the data folder from a backup"
                    )
        finally:
            driver.execute("PRAGMA foreign_keys = ON")


class Database:
    """The records of one data folder, migrated to the current schema."""

    def __init__(self, path: Path, has_files: bool = False) -> None:
        """With `has_files` in the folder, a database that is gone or blank is not made anew."""
        self._path = path
        self._engine = open_engine(path)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="database")
        if has_files and not (path.exists() and path.stat().st_size):
            raise self.damaged("it is gone or empty, but the folder holds datasets or models")
        path.touch(mode=0o600)  # It holds the attach keys.
        config = Config()
        config.set_main_option("script_location", "bs_server.store:migrations")
        try:
            with self._engine.connect() as connection:
                verdict = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar()
                tables = connection.exec_driver_sql("SELECT count(*) FROM sqlite_master").scalar()
            if verdict != "ok" or (has_files and not tables):
                raise self.damaged(verdict if tables else "it is empty, but the folder is not")
            migrate(self._engine, lambda connection: _upgrade(config, connection))
        except CommandError as error:
            raise StationError(
                f"{path} was written by a newer release ({error}); upgrade gmm-feedback"
            ) from error
        except DatabaseError as error:
            raise self.damaged(error.orig) from error

    def damaged(self, cause: object) -> DamagedError:
        """Close the database, and make the error that says how to mend it."""
        self.close()
        return DamagedError(
            f"cannot open {self._path} ({' '.join(str(cause).split())}); restore it from a backup, "
            f"or rebuild it with `gmmfb check --data-dir {self._path.parent}`"
        )

    def rows(self, table: Table) -> list[dict[str, Any]]:
        """Read a whole table, oldest first. For start-up; afterwards memory has the truth."""
        try:
            with self._engine.connect() as connection:
                found = connection.execute(select(table).order_by(table.c.created))
                return [dict(row) for row in found.mappings()]
        except (DatabaseError, TypeError, ValueError) as error:
            raise self.damaged(getattr(error, "orig", error)) from error

    async def _transact(self, work: Callable[[Connection], object]) -> None:
        def run() -> None:
            try:
                with self._engine.begin() as connection:
                    work(connection)
            except OperationalError as error:
                raise StorageError.of(error.orig) from error

        await asyncio.get_running_loop().run_in_executor(self._thread, run)

    async def write(self, *statements: Executable) -> None:
        """Run `statements` as one transaction. It is on disk when this returns."""
        await self._transact(
            lambda connection: [connection.execute(statement) for statement in statements]
        )

    async def write_rows(self, *batches: Statements) -> None:
        """Like `write`, for statements of `bulk`. A pause after each leaves the core to others."""

        def work(connection: Connection) -> None:
            for sql, parameters in chain(*batches):
                connection.exec_driver_sql(sql, parameters)
                time.sleep(_PAUSE_SECONDS)

        await self._transact(work)

    def close(self) -> None:
        """Finish the queued writes, and let go of the file."""
        self._thread.shutdown()
        self._engine.dispose()
