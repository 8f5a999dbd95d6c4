from tests.drivers.rig import Pair

PAIRS = {"smc30": Pair("smc30", {"url": "/dev/ttyUSB3", "baud": 9600, "checksum": True})}
