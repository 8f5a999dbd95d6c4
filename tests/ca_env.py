"""Keeps one IOC and its clients on loopback, on a port of their own."""

import random
import socket

LOOPBACK = "127.0.0.1"
# Below the ephemeral range, so that no outgoing connection takes a port before its server does.
PORTS = range(10_000, 32_000)


def free_port():
    """A port that is free on loopback for both TCP and UDP."""
    while True:
        port = random.SystemRandom().choice(PORTS)  # parallel workers must not agree
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind((LOOPBACK, port))
                udp.bind((LOOPBACK, port))
            except OSError:
                continue
        return port


def ca_environment(port):
    """The variables for a server on `port` and its clients; beacons go to another free port."""
    others = set()
    while len(others) < 2:
        others |= {free_port()} - {port}
    beacon_port, pva_port = others
    return {
        "EPICS_CA_SERVER_PORT": str(port),
        "EPICS_CA_REPEATER_PORT": str(beacon_port),
        "EPICS_CA_ADDR_LIST": LOOPBACK,
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CA_NAME_SERVERS": "",
        "EPICS_CAS_SERVER_PORT": str(port),
        "EPICS_CAS_BEACON_PORT": str(beacon_port),
        "EPICS_CAS_INTF_ADDR_LIST": LOOPBACK,
        "EPICS_CAS_BEACON_ADDR_LIST": LOOPBACK,
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_IGNORE_ADDR_LIST": "",
        "EPICS_PVA_SERVER_PORT": str(pva_port),
        "EPICS_PVA_BROADCAST_PORT": str(pva_port),
        "EPICS_PVA_ADDR_LIST": LOOPBACK,
        "EPICS_PVA_AUTO_ADDR_LIST": "NO",
        "EPICS_PVA_NAME_SERVERS": "",
        "EPICS_PVAS_SERVER_PORT": str(pva_port),
        "EPICS_PVAS_BROADCAST_PORT": str(pva_port),
        "EPICS_PVAS_INTF_ADDR_LIST": LOOPBACK,
        "EPICS_PVAS_BEACON_ADDR_LIST": "",
        "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_PVAS_IGNORE_ADDR_LIST": "",
    }
