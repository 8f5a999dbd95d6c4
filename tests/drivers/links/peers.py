"""What stands at the far end of a link. Behind each is a device that repeats what it is told."""

import asyncio
import os
import re
import socket
import struct
import tty
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import serial
from serial.rfc2217 import PortManager

from drivers.errors import CommError
from drivers.links.can_bus import CanBus, Frame, is_can
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat

FORMAT = LineFormat(19200)
PATIENCE_S = 60


def link_to(links, url):
    return CanBus.on(links, url) if is_can(url) else SerialLine.on(links, url, FORMAT)


async def ask(link, timeout_s=PATIENCE_S, *, then=lambda: None, identifier=1, repeatable=False):
    async def exchange():
        if isinstance(link, CanBus):
            link.send(Frame(identifier, b"hi"))
            then()
            return (await link.receive(lambda frame: frame.id == identifier + 1, timeout_s)).data
        link.discard()
        link.write(b"hi")
        then()
        return await link.read(lambda data: 2 if data == b"hi" else None, timeout_s)

    return await link.transact(exchange, "ask", repeatable=repeatable)


async def ask_until_answered(link):
    while True:
        with suppress(CommError):
            return await ask(link, 0.05)
        await asyncio.sleep(0.02)


async def until(condition):
    while not condition():
        await asyncio.sleep(0.005)


@asynccontextmanager
async def running(peer):
    await peer.start()
    try:
        async with asyncio.timeout(PATIENCE_S):
            yield peer
    finally:
        peer.stop()


class RawServer:
    template = "socket://127.0.0.1:{}"
    on_request = None  # to be done once, in place of answering

    def __init__(self, mute=False, farewell=b""):
        self.mute, self.farewell = mute, farewell
        self.clients, self.ignored, self.connections, self.answers = set(), set(), 0, 0

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = self.template.format(self._server.sockets[0].getsockname()[1])

    def stop(self):
        self._server.close()
        self.hang_up()

    def hang_up(self):
        for writer in self.clients:
            writer.close()

    def reset(self):
        for writer in self.clients:
            no_lingering = struct.pack("ii", 1, 0)
            connection = writer.get_extra_info("socket")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_lingering)
            writer.transport.abort()

    def hang(self):
        """Keep the present connections, and never answer on them again."""
        self.ignored |= self.clients

    def tell(self, data):
        for writer in self.clients:
            writer.write(data)

    def session(self, writer):
        return self.repeat

    def repeat(self, data):
        self.answers += bool(data)
        return data

    async def _serve(self, reader, writer):
        self.connections += 1
        self.clients.add(writer)
        try:
            with suppress(ConnectionError, asyncio.CancelledError):
                if self.farewell:
                    await reader.read(1 if self.template.startswith("socket") else 0)
                    writer.write(self.farewell)
                    return
                answer = (lambda _: b"") if self.mute else self.session(writer)
                while data := await reader.read(4096):
                    if instead := self.on_request:
                        self.on_request = None
                        instead()
                    elif writer not in self.ignored:
                        writer.write(answer(data))
        finally:
            self.clients.discard(writer)
            writer.close()


class Rfc2217(RawServer):
    """pyserial's server. `censor` changes what it says."""

    template = "rfc2217://127.0.0.1:{}"

    def censor(self, data):
        return data

    def session(self, writer):
        connection = SimpleNamespace(write=lambda data: writer.write(self.censor(data)))
        manager = PortManager(serial.serial_for_url("loop://"), connection)
        return lambda data: b"".join(manager.escape(self.repeat(b"".join(manager.filter(data)))))


class Socketcand(RawServer):
    template = "can://socketcand/can0?host=127.0.0.1&port={}"
    bus_off = False

    def session(self, writer):
        writer.write(b"< hi >")
        return lambda data: "".join(
            map(self._obey, re.findall("< (.*?) >", data.decode()))
        ).encode()

    def _obey(self, request):
        match request.split():
            case ["open", channel]:
                return "< ok >" if channel == "can0" else "< error could not open bus >"
            case ["rawmode"]:
                return "< ok >< frame 7FF 1.000000  >"  # the bus is busy
            case ["send", *_] if self.bus_off:
                return "< error 040 1.000000 >"
            case ["send", identifier, length, *data] if int(length) == len(data):
                reply = f"{int(identifier, 16) + 1:0{len(identifier)}X}"
                return f"< frame {reply} 1.000000 {self.repeat(''.join(data))} >"


class Lawicel:
    """An adapter on a pty. Some answer each command with CR or BEL, and some with nothing."""

    def __init__(self, acknowledges=True):
        self.acknowledges, self.is_open, self.commands = acknowledges, False, []
        self._line = b""

    async def start(self):
        self.near, self._far = os.openpty()
        tty.setraw(self._far)
        self.path = os.ttyname(self._far)
        self.url = f"can://slcan/{self.path}?sleep_after_open=0"
        asyncio.get_running_loop().add_reader(self.near, self._read)

    def stop(self):
        asyncio.get_running_loop().remove_reader(self.near)
        os.close(self.near)
        os.close(self._far)

    def _read(self):
        *commands, self._line = (self._line + os.read(self.near, 4096)).split(b"\r")
        for command in commands:
            self.commands.append(command)
            accepted = self.is_open == (command[:1] in (b"C", b"t"))
            if self.acknowledges:
                os.write(self.near, b"\r" if accepted else b"\a")
            if accepted and command[:1] == b"t":
                os.write(self.near, b"t%03X%s\r" % (int(command[1:4], 16) + 1, command[4:]))
            self.is_open = {b"C": False, b"O": True}.get(command, self.is_open)
