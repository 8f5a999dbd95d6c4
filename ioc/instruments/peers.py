"""Axes of one geometry that are motors of the same instrument, as a slit's size and centre may be.

Each one's limits hold only while the other stays, so their targets are judged together.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, NamedTuple

from ioc.instruments.kinematics import NoSolution, Vector
from ioc.instruments.members import Member, open_range
from ioc.instruments.virtual import VirtualDrive
from ioc.motor import coordinates
from ioc.motor.motor import Motor
from ioc.motor.steps import Cause, Shortfall

if TYPE_CHECKING:
    from ioc.instruments.gang import Gang

Peers = dict[VirtualDrive, float]  # with their targets


class Demand(NamedTuple):
    """Where a motor would have to be, and the range that it has."""

    member: Member
    position: float
    low: float
    high: float


def demands(members: Sequence[Member], targets: Sequence[float]) -> list[Demand]:
    """What these targets ask of each motor that can limit them. Raises NoSolution."""
    groups = _groups(members, targets)
    grouped = {drive.motor for peers in groups.values() for drive in peers}
    found = [
        Demand(member, target, *(_own_range if member in grouped else open_range)(member))
        for member, target in zip(members, targets, strict=True)
    ]
    for gang, peers in groups.items():
        found += demands(gang.members, gang.kinematics.to_real(_aim(gang, peers)))
    return found


@contextmanager
def together(members: Sequence[Member], targets: Sequence[float]) -> Iterator[None]:
    """Meanwhile each peer takes the others to be heading for their targets. Raises `Shortfall`."""
    with ExitStack() as stack:
        for gang, peers in _groups(members, targets).items():
            try:
                aim = _aim(gang, peers)
            except NoSolution as error:
                raise Shortfall(Cause.LIMIT, f"Refused: {error}") from None
            stack.enter_context(gang.supposing(aim))
        yield


def _groups(members: Sequence[Member], targets: Sequence[float]) -> dict["Gang", Peers]:
    groups: dict[Gang, Peers] = {}
    for member, target in zip(members, targets, strict=True):
        if isinstance(member, Motor) and isinstance(drive := member.drive, VirtualDrive):
            groups.setdefault(drive.gang, {})[drive] = target
    return {gang: peers for gang, peers in groups.items() if len(peers) > 1}


def _aim(gang: "Gang", peers: Peers) -> Vector:
    aim = gang.aim
    for drive, target in peers.items():
        dial = coordinates.to_dial(drive.motor.values, target)
        aim = gang.kinematics.complete(drive.index, dial, aim)
    return aim


def _own_range(member: Member) -> tuple[float, float]:
    values = member.values
    if not any(values.own_limits.values()):
        return -float("inf"), float("inf")
    low, high = sorted(coordinates.to_user(values, end) for end in values.own_limits.values())
    return low, high
