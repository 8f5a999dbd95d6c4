"""The time on the wire of the fewest transactions that start a move and confirm its end."""

from drivers.links.can_bus import Frame
from drivers.sim.can_wire import frame_bits

SMSIPC_BYTE_S = 10 / 19200
SMSIPC_READ_S = (7 + 13) * SMSIPC_BYTE_S


def floor_s(pair, steps, target, turns=False):
    digits = len(str(target))
    if pair == "smsipc":  # 46 and its ACK; the status; the counter; and to turn, 34 or 35
        return (13 + 1 + turns * (7 + 1)) * SMSIPC_BYTE_S + 2 * SMSIPC_READ_S
    if pair == "slcan":  # ma, ss and rp, each character echoed, and their replies
        return (2 * (3 + digits) + 1 + 2 * 3 + 3 + 2 * 3 + digits + 1) * 10 / 19200
    if pair == "can":  # the same three, a frame each way
        return 6 * frame_bits(Frame(0x100, b"\x06\0" + target.to_bytes(4, signed=True))) / 500_000
    if pair == "smc30":  # +n and Y; V1 and V+n; each with a checksum and CR
        return (1 + len(str(steps)) + 2 + 3 + 4 + 2 + digits + 2) * 10 / 9600
    return 4 * 0.0015  # SM32: Go, State, Position and Switches, at the mean handshake
