"""Addresses and ports. Anything beyond loopback is only computed, never bound or sent to."""

import asyncio
import errno
import gc
import os
import socket
from ipaddress import IPv4Address

import caproto as ca
import pytest

from ioc.ca import Server
from ioc.ca import server as server_module
from ioc.ca.addresses import search_addresses, server_addresses
from ioc.ca.interfaces import broadcast_addresses
from ioc.channels.channel import Channel
from ioc.channels.errors import ServerError
from ioc.motor.fields import Kind
from tests.ca_env import free_port
from tests.ioc.ca.rig import WAIT_S, serving

pytestmark = pytest.mark.realtime
BROADCASTS = {"192.0.2.7": "192.0.2.255", "198.51.100.7": "198.51.100.255"}
CHANNELS = {"a": Channel(Kind.LONG, 1)}


def addresses(loopback_only=False, **variables):
    environment = {f"EPICS_{name}": value for name, value in variables.items()}
    return server_addresses(environment, BROADCASTS, loopback_only)


def udp_socket(host="127.0.0.1", port=0):
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.setblocking(False)
    udp.bind((host, port))
    return udp


async def receive(udp):
    async with asyncio.timeout(WAIT_S):
        data, sender = await asyncio.get_running_loop().sock_recvfrom(udp, 2048)
    return ca.Broadcaster(ca.CLIENT).recv(data, sender)


def test_the_defaults_are_those_of_a_c_ioc():
    default = addresses(CAS_SERVER_PORT="", CAS_AUTO_BEACON_ADDR_LIST="")
    assert (default.port, default.beacon_period_s) == (5064, 15)
    assert default.interfaces == {"0.0.0.0": None}
    assert default.beacons == [("192.0.2.255", 5065), ("198.51.100.255", 5065)]


def test_a_server_variable_beats_the_general_one():
    general = {"CA_SERVER_PORT": "6064", "CA_REPEATER_PORT": "6065", "CA_BEACON_PERIOD": "2"}
    own = {"CAS_SERVER_PORT": "7064", "CAS_BEACON_PORT": "7065", "CAS_BEACON_PERIOD": "3"}
    for variables, expected in ((general, (6064, 6065, 2)), (general | own, (7064, 7065, 3))):
        found = addresses(**variables)
        assert (found.port, found.beacons[0][1], found.beacon_period_s) == expected


def test_no_automatic_list_means_no_broadcast():
    assert addresses(CAS_AUTO_BEACON_ADDR_LIST="NO").beacons == []
    listed = addresses(CAS_AUTO_BEACON_ADDR_LIST="no", CAS_BEACON_ADDR_LIST="192.0.2.1:9 192.0.2.2")
    assert listed.beacons == [("192.0.2.1", 9), ("192.0.2.2", 5065)]


def test_one_interface_keeps_to_its_own_subnet():
    found = addresses(CAS_INTF_ADDR_LIST="192.0.2.7 239.0.0.1 192.0.2.7")
    assert found.interfaces == {"192.0.2.7": "192.0.2.255"}
    assert (found.beacons, found.multicast_groups) == ([("192.0.2.255", 5065)], ("239.0.0.1",))
    assert addresses(CAS_INTF_ADDR_LIST="127.0.0.1").beacons == [("127.0.0.1", 5065)]


def test_loopback_only_takes_nothing_but_ports_from_the_environment():
    found = addresses(
        True, CAS_INTF_ADDR_LIST="0.0.0.0", CAS_BEACON_ADDR_LIST="192.0.2.1", CA_SERVER_PORT="6064"
    )
    assert (found.port, found.interfaces) == (6064, {"127.0.0.1": None})
    assert found.beacons == [("127.0.0.1", 5065)]


def test_where_links_search():
    listed = {"EPICS_CA_ADDR_LIST": "192.0.2.1 127.0.0.1:6064"}
    manual = [("192.0.2.1", 5064), ("127.0.0.1", 6064)]
    automatic = [("192.0.2.255", 5064), ("198.51.100.255", 5064)]
    off = {"EPICS_CA_AUTO_ADDR_LIST": "NO"}
    assert search_addresses(listed, BROADCASTS, False) == manual + automatic
    assert search_addresses(listed | off, BROADCASTS, False) == manual
    assert search_addresses(off, BROADCASTS, False) == []
    assert search_addresses(listed, BROADCASTS, True) == [("127.0.0.1", 6064)]
    assert search_addresses({}, BROADCASTS, True) == [("127.0.0.1", 5064)]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("CAS_SERVER_PORT", "x"),
        ("CA_SERVER_PORT", "70000"),
        ("CAS_BEACON_PERIOD", "0"),
        ("CAS_BEACON_ADDR_LIST", "127.0.0.1:port"),
        ("CAS_INTF_ADDR_LIST", "0.0.0.0 127.0.0.1"),
    ],
)
def test_a_bad_variable_is_named(name, value):
    with pytest.raises(ServerError, match=f"EPICS_{name}"):
        addresses(**{name: value})


def test_an_unknown_interface_never_means_all_of_them(monkeypatch, caplog):
    def unknown(host):
        raise socket.gaierror

    monkeypatch.setattr(socket, "gethostbyname", unknown)
    with pytest.raises(ServerError, match="'typo' is neither"):
        addresses(CAS_INTF_ADDR_LIST="typo")
    assert addresses(CAS_BEACON_ADDR_LIST="typo", CAS_AUTO_BEACON_ADDR_LIST="NO").beacons == []
    assert "skipped" in caplog.text


def test_the_list_of_interfaces_leaves_out_loopback():
    for pair in broadcast_addresses().items():
        assert not any(IPv4Address(address).is_loopback for address in pair)


async def test_searches_are_answered_with_their_sequence_number(port):
    async with serving(CHANNELS, loopback_only=True) as rig:
        assert (rig.server.port, rig.server.udp_port) == (port, port)
        assert rig.server.interfaces == ["127.0.0.1"]
        assert gc.get_freeze_count()
        version = ca.VersionRequest(1, 13)
        version.header.parameter1 = 77
        searches = [ca.SearchRequest("ab"[n % 2], n, 13) for n in range(120)]
        with udp_socket() as udp:
            udp.sendto(b"".join(map(bytes, [version, *searches])), ("127.0.0.1", port))
            datagrams = [await receive(udp), await receive(udp)]
    assert [replies[0].header.parameter1 for replies in datagrams] == [77, 77]
    found = [(reply.cid, reply.port) for replies in datagrams for reply in replies[1:]]
    assert found == [(n, port) for n in range(0, 120, 2)]


async def test_an_ignored_host_gets_no_answer(port, monkeypatch):
    monkeypatch.setenv("EPICS_CAS_IGNORE_ADDR_LIST", "127.0.0.2")
    async with serving(CHANNELS):
        with udp_socket("127.0.0.2") as ignored, udp_socket() as heard:
            for udp in ignored, heard:
                udp.sendto(bytes(ca.SearchRequest("a", 1, 13)), ("127.0.0.1", port))
            assert await receive(heard)
            with pytest.raises(BlockingIOError):
                ignored.recv(100)


async def test_one_interface_also_hears_its_broadcast_address(port, monkeypatch):
    # Another loopback address stands in for the broadcast address.
    monkeypatch.setattr(server_module, "broadcast_addresses", lambda: {"127.0.0.1": "127.0.0.9"})
    async with serving(CHANNELS):
        with udp_socket() as udp:
            udp.sendto(bytes(ca.SearchRequest("a", 1, 13)), ("127.0.0.9", port))
            assert ca.extract_address((await receive(udp))[-1]) == ("127.0.0.1", port)


async def test_several_interfaces_share_one_port(port, monkeypatch):
    monkeypatch.setenv("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1 127.0.0.2")
    with socket.create_server(("127.0.0.2", port)):
        async with serving(CHANNELS) as rig:
            assert rig.server.port != port
            for host in "127.0.0.1", "127.0.0.2":
                socket.create_connection((host, rig.server.port)).close()


async def test_an_address_that_is_not_this_hosts_is_skipped_unless_it_is_the_last(monkeypatch):
    bind = socket.socket.bind

    def bind_but_not_there(self, address):
        if address[0] == "127.0.0.5":
            raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
        bind(self, address)

    monkeypatch.setattr(socket.socket, "bind", bind_but_not_there)
    monkeypatch.setenv("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.5 127.0.0.1")
    async with serving(CHANNELS) as rig:
        assert rig.server.interfaces == ["127.0.0.1"]
    monkeypatch.setenv("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.5")
    with pytest.raises(ServerError, match=r"this host has no address 127\.0\.0\.5"):
        await Server().start()


async def test_beacons_count_up_and_a_missing_repeater_is_no_error(port, monkeypatch, caplog):
    with udp_socket() as listener:
        nobody, somebody = os.environ["EPICS_CAS_BEACON_PORT"], listener.getsockname()[1]
        monkeypatch.setenv("EPICS_CAS_BEACON_ADDR_LIST", f"127.0.0.1:{nobody} 127.0.0.1:{somebody}")
        async with serving(CHANNELS):
            beacons = [(await receive(listener))[0] for _ in range(3)]
    assert [(each.beacon_id, each.server_port) for each in beacons] == [(n, port) for n in range(3)]
    assert not caplog.records


async def test_a_second_ioc_shares_the_udp_port_and_takes_another_tcp_port(port):
    async with serving(CHANNELS) as first, serving({"b": Channel(Kind.LONG, 2)}) as second:
        assert first.server.udp_port == second.server.udp_port == first.server.port == port
        assert second.server.port != port
        assert await (await second.client()).create("b")


async def test_a_start_that_fails_says_why_and_holds_no_port(monkeypatch):
    monkeypatch.setenv("EPICS_CAS_SERVER_PORT", str(port := free_port()))
    with udp_socket(port=port), pytest.raises(ServerError, match=f"UDP 127.0.0.1:{port}: Address"):
        await Server().start()
    async with serving(CHANNELS) as rig:
        assert rig.server.port == port
