"""Turn the hosts of an access security file into addresses."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from ioc.channels.security.rules import Remark, Rules

_LOOKUPS_AT_ONCE = 16
_ADDRESS = re.compile(r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}")
# The resolver would take 10.0.5 for 10.0.0.5, and 0x7f.1 for 127.0.0.1.
_NAME = re.compile(r"(?:[\w-]+\.)*(?![0-9]+\.?$|0x[0-9a-f]*\.?$)[\w-]+\.?")


def resolve_hosts(rules: Rules) -> Rules:
    """May wait for a name server. A host that has no address matches nobody, with a notice."""
    with ThreadPoolExecutor(_LOOKUPS_AT_ONCE) as pool:
        addresses = dict(zip(rules.hosts, pool.map(_addresses, rules.hosts), strict=True))
    notices = [
        Remark(line, f"the host {host!r} matches no client: {_cause(host)}")
        for host, line in rules.hosts.items()
        if not addresses[host]
    ]
    return replace(rules, addresses=addresses, notices=(*rules.notices, *notices))


def _addresses(host: str) -> frozenset[str]:
    if _ADDRESS.fullmatch(host):
        parts = [int(part) for part in host.split(".")]  # decimal, even with a leading 0
        return frozenset([".".join(map(str, parts))] if max(parts) < 256 else [])
    if not _NAME.fullmatch(host):
        return frozenset()
    try:
        found = socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return frozenset()
    return frozenset(str(address[0]) for *_, address in found)


def _cause(host: str) -> str:
    if _NAME.fullmatch(host):
        return "its address cannot be found"
    return "write one name or one IPv4 address, with no wildcard or subnet"
