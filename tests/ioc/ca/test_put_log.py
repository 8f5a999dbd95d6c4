import errno
import re
import threading
from datetime import datetime
from ipaddress import IPv4Network

import caproto as ca
import pytest

from ioc.ca import Server
from ioc.channels import put_log
from ioc.channels.channel import Channel
from ioc.channels.door import Door
from ioc.channels.errors import ServerError
from ioc.channels.put_log import PutLog
from ioc.motor.fields import Kind
from tests.ioc.ca.rig import Mover, serving, setting, until

pytestmark = pytest.mark.realtime


@pytest.fixture(autouse=True)
def patient_close(monkeypatch):
    monkeypatch.setattr(put_log, "_CLOSE_WAIT_S", 60)


def entries(path):
    """The lines without their times and ports."""
    lines = [line.split(" ", 1) for line in path.read_text().splitlines() if line]
    assert all(datetime.fromisoformat(when).tzinfo for when, _ in lines)
    return [re.sub(r":\d+ ", " ", rest, count=1) for _, rest in lines]


async def test_each_put_has_its_client_values_and_outcome(tmp_path):
    path, mover = tmp_path / "puts.log", Mover()
    channels = {"a": setting(Kind.DOUBLE, 0.5), "m": Channel(Kind.DOUBLE, 0.0, put=mover)}
    async with serving(channels, put_log=path, writers=[IPv4Network("127.0.0.1")]) as rig:
        client, stranger = await rig.client(), await rig.client("127.0.0.2")
        await client.send(ca.ClientNameRequest("op"), ca.HostNameRequest("ws1"))
        pv = await client.create("a")
        await client.put(pv, 2)
        await client.put(pv, "fast")
        await stranger.put(await stranger.create("a"), 3)
        await client.sync(client.put_request(await client.create("m.VAL"), 4))
        mover.futures[0].set_result(None)
    who = '127.0.0.1 user="op" host="ws1"'
    assert entries(path) == [
        f'{who} pv="a" old=0.5 new=2.0 done',
        f"""{who} pv="a" old=2.0 new="fast" refused "'fast' is not a number\"""",
        '127.0.0.2 user="" host="" pv="a" old=2.0 new=3.0 denied "no write access"',
        f'{who} pv="m.VAL" old=0.0 new=4.0 started',
        f'{who} pv="m.VAL" old=0.0 new=4.0 done',
    ]


async def test_a_client_cannot_forge_a_line(tmp_path):
    path = tmp_path / "puts.log"
    async with serving({"a": setting(Kind.STRING, "")}, put_log=path) as rig:
        client = await rig.client()
        await client.send(ca.ClientNameRequest('x"\nroot'))
        await client.put(await client.create("a"), "\x1b[2J\r\x7f\u2028µ")
    assert entries(path) == [
        r'127.0.0.1 user="x\"\nroot" host="" pv="a" old=""'
        r' new="\u001b[2J\r\u007f\u2028\u00b5" done'
    ]


async def test_a_full_disk_loses_lines_and_says_so_but_no_puts(tmp_path, monkeypatch, caplog):
    path, attempts = tmp_path / "puts.log", []

    def full(self, text):
        attempts.append(text)
        raise OSError(errno.ENOSPC, "No space left on device")

    async with serving({"a": setting(Kind.LONG, 0)}, put_log=path) as rig:
        client = await rig.client()
        pv = await client.create("a")
        with monkeypatch.context() as patch:
            patch.setattr(PutLog, "_append", full)
            for value in 1, 2:
                assert await client.put(pv, value) is None
                await until(lambda value=value: f"new={value}" in "".join(attempts))
        await client.put(pv, 3)
    assert entries(path) == ["lost 2 lines", '127.0.0.1 user="" host="" pv="a" old=2 new=3 done']
    assert caplog.text.count("No space left") == 1


async def test_a_disk_that_hangs_holds_up_no_put(tmp_path, monkeypatch):
    path, stuck, freed = tmp_path / "puts.log", threading.Event(), threading.Event()
    append = PutLog._append
    monkeypatch.setattr(put_log, "QUEUED_LINES", 3)

    def hang(self, text):
        stuck.set()
        freed.wait()
        append(self, text)

    async with serving({"a": setting(Kind.LONG, 0)}, put_log=path) as rig:
        monkeypatch.setattr(PutLog, "_append", hang)
        client = await rig.client()
        pv = await client.create("a")
        await client.put(pv, 1)
        await until(stuck.is_set)
        assert [await client.put(pv, 2) for _ in range(10)] == [None] * 10
        freed.set()
    assert len(entries(path)) == 5
    assert "lost 7 lines" in entries(path)


async def test_the_file_may_be_rotated(tmp_path):
    path = tmp_path / "puts.log"
    async with serving({"a": setting(Kind.LONG, 0)}, put_log=path) as rig:
        path.rename(tmp_path / "puts.log.1")
        client = await rig.client()
        await client.put(await client.create("a"), 1)
    assert len(entries(path)) == 1


async def test_a_log_that_cannot_be_written_stops_the_start(tmp_path):
    with pytest.raises(ServerError, match=r"put log .*missing.*No such file"):
        await Server(Door(put_log=tmp_path / "missing" / "puts.log")).start()
