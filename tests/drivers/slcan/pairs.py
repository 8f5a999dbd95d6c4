from tests.drivers.rig import Pair

AXIS = {
    "home_mode": "index",
    "limit_switches": "both",
    "in_position_window": 1,
    "in_position_time": 1,
    "following_error_limit": 200,
}

PAIRS = {
    "slcan": Pair("slcan", {"url": "/dev/ttyUSB1"}, AXIS),
    "can": Pair("slcan", {"url": "can://socketcan/can0"}, AXIS),
}
