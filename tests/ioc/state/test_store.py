import os
import sqlite3
from contextlib import closing

import pytest

from ioc.motor.position import Position
from ioc.state.location import open_store
from ioc.state.store import REAL, Saved, Setting, Store, StoreError, read

SAVED = Saved({"OFF": Setting(0.1, [None]), "DESC": Setting("µ")}, Position(7, homed=True), 0.001)


@pytest.fixture
def path(tmp_path):
    with closing(Store(tmp_path / REAL)) as store:
        store.write({"m1": SAVED})
    return store.path


def test_what_is_written_is_read(path):
    assert read(path) == {"m1": SAVED}


def test_a_store_has_one_writer_and_any_number_of_readers(path):
    with closing(Store(path)):
        with pytest.raises(StoreError, match="in use by another motorioc"):
            Store(path)
        assert read(path)
    Store(path).close()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"junk" * 2000,
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(b'"steps": 7', b'"steps": 8'),
    ],
    ids=["emptied", "junk", "truncated", "one digit"],
)
def test_a_damaged_store_is_reported_and_left_alone(path, damage):
    damaged = damage(path.read_bytes())
    path.write_bytes(damaged)
    with pytest.raises(StoreError, match=f"{path} is damaged"):
        Store(path)
    assert path.read_bytes() == damaged


def test_a_newer_store_is_reported_and_left_alone(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")
    newer = path.read_bytes()
    with pytest.raises(StoreError, match="format 3, from a newer motorioc"):
        Store(path)
    assert path.read_bytes() == newer


def test_a_folder_that_cannot_be_made_is_a_clear_error(path):
    with pytest.raises(StoreError, match="cannot keep state in"):
        Store(path / "below a file" / REAL)


def test_a_simulation_starts_from_the_real_state_and_leaves_it_alone(path):
    real, moved = path.read_bytes(), Saved(position=Position(99))
    with closing(open_store(path.parent, simulated=True)) as store:
        assert store.state == {"m1": SAVED}
        store.write({"m1": moved})
    with closing(open_store(path.parent, simulated=True)) as store:
        assert store.state == {"m1": moved}
    assert path.read_bytes() == real


def test_a_read_only_store_is_refused_at_the_start(path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda place, _: place != path)  # root may write anything
    with pytest.raises(StoreError, match="read-only"):
        Store(path)
