"""The SQLite file that holds saved state: one checksummed row for each axis or controller."""

import fcntl
import json
import os
import sqlite3
import time
import zlib
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from drivers.contract import Value
from ioc.motor.position import Position

SCHEMA_VERSION = 2  # the rows of format 1 lack some keys, and are read with their defaults
REAL, SIMULATED = "state.sqlite", "sim.sqlite"

_SCHEMA = f"""
CREATE TABLE saved (owner TEXT PRIMARY KEY, state TEXT NOT NULL, crc INTEGER NOT NULL, time REAL);
PRAGMA user_version = {SCHEMA_VERSION};
"""
_STALE = "the saved state could not be kept up to date"


class StoreError(Exception):
    pass


@dataclass(frozen=True)
class Setting:
    value: Value
    # What the configuration said of it when it was saved; None if it was imported.
    configured: list[Value | None] | None = None


@dataclass
class Saved:
    settings: dict[str, Setting] = field(default_factory=dict)  # FIELDS and driver parameters
    position: Position | None = None
    step_size: float | None = None
    imported_dial: float | None = None  # until an IOC has turned it into steps
    time: float = field(default=0.0, compare=False)
    memo: dict[str, Value] = field(default_factory=dict)  # the driver's
    binding: str = ""  # the kind of controller and the channel that an axis was on
    unit: str = ""  # the url and address at which its position was counted


def read(path: Path) -> dict[str, Saved]:
    """Read a store, in use or not. Nothing is there if it does not exist."""
    if not path.exists():
        return {}
    advice = "It has been left as it is. Restore a backup, or move it away to start afresh."
    try:
        with closing(sqlite3.connect(path)) as database:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > SCHEMA_VERSION:
                raise StoreError(
                    f"{path} has format {version}, from a newer motorioc; this one reads up to "
                    f"{SCHEMA_VERSION}. It has been left as it is."
                )
            (verdict,) = database.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise ValueError(verdict)
            rows = database.execute("SELECT owner, state, crc, time FROM saved").fetchall()
        state = {row[0]: _decode(*row) for row in rows}
    except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
        if "unable to open" in str(error) or "locked" in str(error):
            raise StoreError(f"cannot read {path}: {error}") from None
        raise StoreError(f"{path} is damaged: {error}. {advice}") from None
    if path.with_suffix(".stale").exists():
        for saved in state.values():
            if saved.position:
                saved.position.distrust(_STALE)
                saved.position.moving = True
    return state


class Store:
    """A store opened for writing, which only one process can do at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._spare, self._stale = path.with_suffix(".spare"), path.with_suffix(".stale")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = path.with_suffix(".lock").open("a")
        except OSError as error:
            message = f"cannot keep state in {path.parent}: {error.strerror}; see --state-dir"
            raise StoreError(message) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.state = read(path)
            if not path.exists():
                self._create()
            if not all(os.access(place, os.W_OK) for place in (path, path.parent)):
                raise StoreError(f"cannot keep state in {path}: it or its folder is read-only")
            self.is_stale = self._stale.exists()
            if not self.is_stale:
                self._spare.touch()
            self._database = sqlite3.connect(path, check_same_thread=False)
            self._database.execute("PRAGMA journal_mode = TRUNCATE")
            self._database.execute("PRAGMA synchronous = FULL")
        except (OSError, sqlite3.Error, StoreError) as error:
            self._lock.close()
            if isinstance(error, BlockingIOError):
                raise StoreError(f"{path} is in use by another motorioc") from None
            if isinstance(error, StoreError):
                raise
            raise StoreError(f"cannot open {path}: {error}") from None

    def write(self, changes: Mapping[str, Saved]) -> None:
        """Commit to the disk. After a failure, pass the same owners again with the next ones."""
        # A store that was found stale is cleared only together with the doubts read from it.
        changes = {**self.state, **changes} if self.is_stale else changes
        rows = [(owner, *_encode(owner, saved), time.time()) for owner, saved in changes.items()]
        try:
            with self._database:
                self._database.executemany("REPLACE INTO saved VALUES (?, ?, ?, ?)", rows)
                self._database.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
        except sqlite3.Error as error:
            self._flag(stale=True)
            raise StoreError(f"cannot write {self.path}: {error}") from None
        self.state.update(changes)
        self._flag(stale=False)

    def close(self) -> None:
        self._database.close()
        self._lock.close()

    def _flag(self, stale: bool) -> None:
        """Renaming a file that is already there works even on a full disk."""
        if stale != self.is_stale:
            old, new = (self._spare, self._stale) if stale else (self._stale, self._spare)
            with suppress(OSError):
                old.rename(new)
                self.is_stale = stale
                _sync(self.path.parent)

    def _create(self) -> None:
        """Under another name first, so that a store without its table is always a damaged one."""
        draft = self.path.with_suffix(".new")
        draft.unlink(missing_ok=True)
        self._stale.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as database:
            database.executescript(_SCHEMA)
        draft.rename(self.path)
        _sync(self.path.parent)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _checksum(owner: str, text: str) -> int:
    return zlib.crc32(f"{owner}{text}".encode())


def _encode(owner: str, saved: Saved) -> tuple[str, int]:
    record = asdict(saved)
    del record["time"]
    text = json.dumps(record)
    return text, _checksum(owner, text)


def _decode(owner: str, text: str, crc: int, saved_at: float) -> Saved:
    if _checksum(owner, text) != crc:
        raise ValueError(f"the entry of {owner} fails its checksum")
    record: dict[str, Any] = json.loads(text)
    record["settings"] = {name: Setting(**entry) for name, entry in record["settings"].items()}
    record["position"] = record["position"] and Position(**record["position"])
    return Saved(**record, time=saved_at)
