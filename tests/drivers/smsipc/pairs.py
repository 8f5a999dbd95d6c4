from tests.drivers.rig import Pair

PAIRS = {"smsipc": Pair("smsipc", {"url": "/dev/ttyUSB0", "address": 0x40})}
