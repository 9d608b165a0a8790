"""SQLite behind one thread, so that writes keep their order and never block the event loop."""

import asyncio
import sqlite3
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
_LOCKED = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)
_UNWRITABLE = (
    *(sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR),
    *(sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY),
)
_Work = Callable[[Connection], object]


def _obstacle(error: Exception) -> StorageError | None:
    """Return what keeps SQLite from a sound database: a lock or the disk. Else return None."""
    cause = getattr(error, "orig", error)
    code = getattr(cause, "sqlite_errorcode", 0) & 0xFF  # The higher bits give only details.
    if code in _LOCKED:
        return StorageError(
            "another program has locked the data folder's database, so nothing was stored; close "
            "that program and try again"
        )
    return StorageError.of(cause) if code in _UNWRITABLE else None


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
        self._waiting: list[_Work] = []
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
            raise self._unopened(error) from error

    def _unopened(self, error: Exception) -> StationError:
        """Close the database, and make the error for a failure at start-up."""
        damage = self.damaged(getattr(error, "orig", error))
        return _obstacle(error) or damage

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
            raise self._unopened(error) from error

    async def _transact(self, work: _Work, may_wait: bool) -> None:
        def run() -> None:
            try:
                with self._engine.begin() as connection:
                    for step in (*self._waiting, work):
                        step(connection)
                self._waiting.clear()
            except OperationalError as error:
                if not may_wait:
                    raise _obstacle(error) or StorageError.of(error.orig) from error
                self._waiting.append(work)

        await asyncio.get_running_loop().run_in_executor(self._thread, run)

    async def write(self, *statements: Executable, may_wait: bool = False) -> None:
        """Run `statements` as one transaction. It is on disk when this returns.

        With `may_wait`, a write that fails goes ahead of the next one. So deleting can make room on
        a full disk, although its own record needs some.
        """
        await self._transact(
            lambda connection: [connection.execute(statement) for statement in statements], may_wait
        )

    async def write_rows(self, *batches: Statements, may_wait: bool = False) -> None:
        """Like `write`, for statements of `bulk`. A pause after each leaves the core to others."""
        # A write that waits is run more than once.
        statements = list(chain(*batches)) if may_wait else chain(*batches)

        def work(connection: Connection) -> None:
            for sql, parameters in statements:
                connection.exec_driver_sql(sql, parameters)
                time.sleep(_PAUSE_SECONDS)

        await self._transact(work, may_wait)

    async def catch_up(self) -> None:
        """Try the writes that are waiting."""
        if self._waiting:
            await self.write()

    def close(self) -> None:
        """Finish the queued writes, and let go of the file."""
        self._thread.shutdown()
        self._engine.dispose()
