import asyncio
import errno

import pytest

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.link import Links
from drivers.links.serial_line import MAX_UNREAD_BYTES, SerialLine
from drivers.links.serial_ports import LineFormat

FORMAT = LineFormat(9600)


class ScriptedPort:
    """Answers each write with the given (delay, bytes) pieces."""

    def __init__(self, *pieces):
        self.pieces, self.error, self.closes = pieces, None, 0

    async def open(self, on_data, on_lost):
        self.on_data, self.on_lost = on_data, on_lost

    def write(self, data):
        if self.error:
            raise self.error
        for delay_s, piece in self.pieces:
            asyncio.get_running_loop().call_later(delay_s, self.on_data, piece)

    def close(self):
        self.closes += 1


def to_cr(data):
    return data.find(b"\r") + 1 or None


def line_on(port):
    return SerialLine("test", FORMAT, port)


async def ask(line, then=None):
    async def exchange():
        line.write(b"?")
        return await (then() if then else line.read(to_cr, 0.1))

    return await line.transact(exchange, "ask", repeatable=False)


async def test_a_reply_is_put_together_and_what_follows_is_kept():
    line = line_on(ScriptedPort((0.01, b"12"), (0.03, b"3\r45\r6")))
    assert await ask(line) == b"123\r"
    assert now() == line.received_at == pytest.approx(0.03)
    assert await line.read(to_cr, 0) == b"45\r"
    assert (line.discard(), line.discard()) == (b"6", b"")


@pytest.mark.parametrize(
    ("pieces", "words"), [((), "no reply"), (((0.05, b"12"),), "incomplete reply b'12'")]
)
async def test_a_timeout_says_what_came(pieces, words):
    line = line_on(ScriptedPort(*pieces))
    with pytest.raises(CommError, match=words):
        await ask(line)
    assert now() == pytest.approx(0.1)
    assert line.discard() == b""


async def test_a_babbling_line_neither_holds_a_read_nor_fills_memory():
    line = line_on(ScriptedPort(*((n * 0.01, b"x" * 1000) for n in range(100))))
    with pytest.raises(CommError, match="incomplete"):
        await ask(line)
    assert now() <= 0.11
    await asyncio.sleep(1)
    assert len(line.discard()) == MAX_UNREAD_BYTES


async def test_a_reply_that_is_one_callback_behind_the_deadline_is_taken():
    """As when the host stalls: the deadline and all that was due before it come at once."""
    port, loop = ScriptedPort(), asyncio.get_running_loop()
    loop.call_at(0.1, lambda: loop.call_later(0, port.on_data, b"1\r"))
    assert await ask(line_on(port)) == b"1\r"


async def test_settling_waits_for_quiet():
    line = line_on(ScriptedPort((0.01, b"a"), (0.04, b"b"), (0.2, b"c")))
    assert await ask(line, lambda: line.settle(0.05)) == b"ab"
    assert now() == pytest.approx(0.09)


async def test_settling_gives_up_on_a_line_that_is_never_quiet():
    line = line_on(ScriptedPort(*((n * 0.01, b"x") for n in range(500))))
    await ask(line, lambda: line.settle(0.05, at_most_s=0.3))
    assert now() == pytest.approx(0.3, abs=0.02)


async def test_a_line_lost_in_a_read_fails_at_once_and_reopens_afresh():
    port = ScriptedPort((0.01, b"half"), (0.05, b"1\r"))
    line = line_on(port)
    asyncio.get_running_loop().call_later(0.02, lambda: port.on_lost("unplugged"))
    with pytest.raises(LinkDown, match="lost test: unplugged"):
        await ask(line)
    assert (now(), port.closes) == (pytest.approx(0.02), 1)

    line.notes["selected"], port.pieces = 3, [(0.01, b"2\r")]
    await asyncio.sleep(0.2)
    assert await ask(line) == b"2\r"
    assert line.notes == {}


async def test_a_failed_write_loses_the_line():
    port = ScriptedPort()
    port.error = OSError(errno.EIO, "Input/output error")
    with pytest.raises(LinkDown, match="Input/output error"):
        await ask(line_on(port))
    assert port.closes == 1


def test_two_paths_to_one_device_are_one_line_with_one_format(tmp_path):
    links, alias = Links(), tmp_path / "alias"
    alias.symlink_to(tmp_path / "tty")
    line = SerialLine.on(links, str(tmp_path / "tty"), FORMAT)
    assert SerialLine.on(links, str(alias), FORMAT) is line
    with pytest.raises(Refused, match=r"9600 8N1.*9600 7O1"):
        SerialLine.on(links, str(alias), LineFormat(9600, 7, "O"))


def test_two_spellings_of_one_server_are_one_line():
    links = Links()
    line = SerialLine.on(links, "rfc2217://127.0.0.1:4001", FORMAT)
    assert SerialLine.on(links, "rfc2217://LocalHost:4001?ign_set_control", FORMAT) is line


async def test_opening_a_silent_line_afresh_keeps_what_its_controllers_know():
    port = ScriptedPort()
    line = line_on(port)
    while not port.closes:
        with pytest.raises(CommError, match="no reply"):
            await ask(line)
        line.notes.setdefault("since", now())
    assert line.notes["since"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    "url",
    [
        "socket://127.0.0.1",
        "socket://:4001",
        "socket://127.0.0.1:port",
        "socket://127.0.0.1:70000",
        "socket://127..0.1:4001",
        "rfc2217://[::1:4001",
        "loop://",
        "rfc2217://127.0.0.1:4001?timeout=soon",
        "rfc2217://127.0.0.1:4001?timeout=0",
        "rfc2217://127.0.0.1:4001?baud=9600",
    ],
)
def test_a_bad_url_is_refused_with_no_io(url):
    with pytest.raises(Refused) as refusal:
        SerialLine.on(Links(), url, FORMAT)
    assert url in str(refusal.value)


def test_the_time_of_a_byte_counts_every_bit():
    assert LineFormat(1000).byte_s == LineFormat(1000, 7, "O").byte_s == 0.01
    assert LineFormat(1000, 8, "E", 2).byte_s == 0.012
