"""Where to listen, send beacons and search: the EPICS variables, read as a C IOC reads them."""

import logging
import math
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address

from ioc.channels.errors import ServerError

log = logging.getLogger(__name__)

ANY, LOOPBACK = "0.0.0.0", "127.0.0.1"
SERVER_PORT, REPEATER_PORT, BEACON_PERIOD_S = 5064, 5065, 15.0

Endpoint = tuple[str, int]
Environment = Mapping[str, str]


@dataclass(frozen=True)
class ServerAddresses:
    port: int
    # Each with the broadcast address that needs a socket of its own, if there is one.
    interfaces: dict[str, str | None]
    beacons: list[Endpoint]
    beacon_period_s: float
    multicast_groups: tuple[str, ...] = ()
    ignored: frozenset[str] = frozenset()


def server_addresses(
    environment: Environment, broadcasts: Mapping[str, str], loopback_only: bool
) -> ServerAddresses:
    """`broadcasts` has the broadcast address of each of this host's addresses."""
    port = _port(environment, SERVER_PORT, "EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT")
    beacon_port = _port(
        environment, REPEATER_PORT, "EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT"
    )
    period_s = _period(environment)
    if loopback_only:
        return ServerAddresses(port, {LOOPBACK: None}, [(LOOPBACK, beacon_port)], period_s)

    listed = dict(_endpoints(environment, "EPICS_CAS_INTF_ADDR_LIST", port, strict=True))
    groups = tuple(host for host in listed if IPv4Address(host).is_multicast)
    hosts = [host for host in listed if host not in groups] or [ANY]
    if ANY in hosts and len(hosts) > 1:
        raise ServerError(f"EPICS_CAS_INTF_ADDR_LIST cannot hold both {ANY} and other addresses")

    beacons = _endpoints(environment, "EPICS_CAS_BEACON_ADDR_LIST", beacon_port)
    if _is_on(environment, "EPICS_CAS_AUTO_BEACON_ADDR_LIST"):
        automatic = [to for host, to in broadcasts.items() if host in hosts or ANY in hosts]
        automatic += [LOOPBACK for host in hosts if IPv4Address(host).is_loopback]
        beacons += [(host, beacon_port) for host in automatic]
    return ServerAddresses(
        port,
        {host: broadcasts.get(host) for host in hosts},
        list(dict.fromkeys(beacons)),
        period_s,
        groups,
        frozenset(dict(_endpoints(environment, "EPICS_CAS_IGNORE_ADDR_LIST", port))),
    )


def search_addresses(
    environment: Environment, broadcasts: Mapping[str, str], loopback_only: bool
) -> list[Endpoint]:
    """Where a link looks for a PV of another IOC."""
    port = _port(environment, SERVER_PORT, "EPICS_CA_SERVER_PORT")
    found = _endpoints(environment, "EPICS_CA_ADDR_LIST", port)
    if loopback_only:
        found = [each for each in found if IPv4Address(each[0]).is_loopback] or [(LOOPBACK, port)]
    elif _is_on(environment, "EPICS_CA_AUTO_ADDR_LIST"):
        found += [(host, port) for host in broadcasts.values() or [LOOPBACK]]
    return list(dict.fromkeys(found))


def _first_set(environment: Environment, *names: str) -> tuple[str, str] | None:
    values = ((name, environment.get(name, "").strip()) for name in names)
    return next(((name, value) for name, value in values if value), None)


def _port(environment: Environment, default: int, *names: str) -> int:
    setting = _first_set(environment, *names)
    return _parse_port(*setting) if setting else default


def _parse_port(name: str, text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**16):
        raise ServerError(f"{name}: {text!r} is not a port from 1 to 65535")
    return int(text)


def _period(environment: Environment) -> float:
    setting = _first_set(environment, "EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD")
    if setting is None:
        return BEACON_PERIOD_S
    name, text = setting
    try:
        period_s = float(text)
    except ValueError:
        period_s = math.nan
    if not 0 < period_s < math.inf:
        raise ServerError(f"{name}: {text!r} is not a positive number of seconds")
    return period_s


def _is_on(environment: Environment, name: str) -> bool:
    return environment.get(name, "").strip().upper() in ("", "YES")


def _endpoints(
    environment: Environment, name: str, default_port: int, strict: bool = False
) -> list[Endpoint]:
    """A host that is unknown is skipped, unless `strict`: an empty list can mean everywhere."""
    found = []
    for word in environment.get(name, "").split():
        host, colon, port = word.partition(":")
        number = _parse_port(name, port) if colon else default_port
        try:
            found.append((socket.gethostbyname(host or "?"), number))
        except (OSError, UnicodeError):
            problem = f"{name}: {word!r} is neither an IPv4 address nor a known host"
            if strict:
                raise ServerError(problem) from None
            log.warning("%s; skipped", problem)
    return found
