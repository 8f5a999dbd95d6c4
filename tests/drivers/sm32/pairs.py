from tests.drivers.rig import Pair

# The card's ramps come in units of 1000 full steps/s², so only full steps meet 5000 steps/s².
MOTOR = {"voltage": 6.0, "microsteps": 1, "max_acceleration": 1000, "switch_mode": "low1_high2"}

PAIRS = {"sm32": Pair("sm32", {"index": 0}, MOTOR)}
