"""Every way in which a request can fail to arrive, and what its client must then be told.

Each is played on several axes at once. `bench.put` is another client's, such as an operator's
screen. An axis creeps, so that a move to FAR is under way for as long as any test lasts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

LIBRARIES = ("ophyd", "ophyd_async", "pyepics")
FIELDS = {"MRES": 0.001, "EGU": "mm", "VELO": 0.02, "ACCL": 0.05, "VMAX": 2, "JVEL": 0.05}
FAR, NEAR = 4.0, 0.1
QUICK = {"VELO": 2}


@dataclass
class Cause:
    play: Callable
    message: str  # part of -MsgTxt; if empty, all of it
    alarms: str = "strict"  # or "always" or "never"
    keys: dict = field(default_factory=dict)  # of each axis; {gate} is a PV that `bench` can write
    libraries: tuple = LIBRARIES
    ends_at: float | None = None
    on_switch: bool = False
    servo: bool = False
    put_fails: bool = False  # which aioca overlooks, and p4p does not


def move(target):
    return lambda bench: bench.move(target)


def before(*puts, target=FAR):
    def play(bench):
        for name, value in puts:
            bench.put(name, value)
        bench.move(target)

    return play


def during(*puts):
    def play(bench):
        bench.set_off()
        for name, value in puts:
            bench.put(name, value, wait=False)

    return play


def homing(bench):
    bench.put(":Sim:Jam", 1)  # so that the search lasts until the move has been refused
    bench.put(".HOMF", 1, wait=False)
    bench.until(".MOVN", 1)
    bench.move(-1)
    bench.until_said("the axis is homing")
    bench.put(":Sim:Jam", 0)


def jog(bench):
    during((".JOGR", 1))(bench)
    bench.until_said("Taken over")
    bench.put(".JOGR", 0)


def paused(then):
    def play(bench):
        before((".SPMG", "Pause"), target=NEAR)(bench)
        bench.until_said("Held: SPMG is Pause")
        bench.put(".SPMG", then)

    return play


def paused_in_flight(bench):
    bench.set_off()
    bench.put(".SPMG", "Pause")
    bench.put(".VELO", 2)
    bench.put(".SPMG", "Go")


def on_a_switch(bench):
    bench.put(".JOGF", 1)
    bench.move(9)


def offline(bench):
    bench.put("{rack}:Sim:Unplug", 1)
    bench.until(".SEVR", 3)
    bench.move(FAR)


def position_unknown(bench):
    bench.put(".VAL", NEAR)
    bench.put("{rack}:Sim:PowerCycle", 1)
    bench.until_said("Position unknown")
    bench.move(FAR)


def encoder_lost(bench):
    bench.put("{gate}.HSV", "INVALID")
    bench.until(".SEVR", 3)
    bench.move(FAR)


def stop_and_move_on(bench):
    """The next move, which clears the alarm, is there before the client has looked."""
    bench.set_off()
    bench.put_together((".STOP", 1), (".VAL", 0))


def full_queue(bench):
    bench.put_together(*[(".VAL", FAR)] * 51, *[(".DVAL", FAR)] * 50)
    bench.move(NEAR)


def own_stop(bench):
    bench.set_off()
    bench.stop()
    bench.until_said("Stopped by STOP")  # ophyd-async ends its move before it sends the STOP


def shut_down(bench):
    bench.set_off()
    bench.end_the_ioc()


SDIS = {"SDIS": "{gate}.TWV", "DISV": 7}
RDBL = {"RDBL": "{gate}.RBV", "URIP": 1, "RRES": 1}
LIMITS = {"DHLM": 4.5, "DLLM": -4.5}
CAUSES = {
    "arrives": Cause(move(NEAR), "", "never", QUICK, ends_at=NEAR),
    "pause_and_go": Cause(paused("Go"), "", "never", QUICK, ends_at=NEAR),
    "pause_in_flight": Cause(paused_in_flight, "", "never", ends_at=FAR),
    "own_stop": Cause(own_stop, "Stopped by STOP", "never"),
    "sdis": Cause(before(("{gate}.TWV", 7)), "the axis is disabled", keys=SDIS, ends_at=0),
    "sdis_in_flight": Cause(during(("{gate}.TWV", 7)), "Stopped by the interlock", keys=SDIS),
    "sdis_lost": Cause(move(FAR), "is not connected", "always", {"SDIS": "Nowhere"}, ends_at=0),
    "disa": Cause(before((".DISA", 1)), "the axis is disabled", ends_at=0),
    "disa_in_flight": Cause(during((".DISA", 1)), "Stopped by being disabled"),
    "disp": Cause(before((".DISP", "1")), "disabled by DISP", ends_at=0, put_fails=True),
    "able": Cause(before(("_able", 1)), "disabled by DISP", ends_at=0, put_fails=True),
    "able_in_flight": Cause(during(("_able", 1)), "Stopped by being disabled"),
    # The clients check the target themselves, but know nothing of the backlash.
    "soft_limit": Cause(move(FAR), "beyond the high limit", keys=LIMITS | {"BDST": -1}, ends_at=0),
    "new_limit": Cause(during((".HLM", 3.9)), "Stopped by a new limit", keys=LIMITS),
    "counter": Cause(move(1e9), "outside the controller's counter", ends_at=0, put_fails=True),
    "nan": Cause(move(math.nan), "not a finite number", ends_at=0, put_fails=True),
    "switch": Cause(move(9), "Stopped by the high limit switch", keys=QUICK, on_switch=True),
    "on_switch": Cause(on_a_switch, "Blocked by the high", keys={"JVEL": 2}, on_switch=True),
    "spmg_stop": Cause(before((".SPMG", "Stop")), "SPMG is Stop", ends_at=0),
    "spmg_stop_in_flight": Cause(during((".SPMG", "Stop")), "Stopped by SPMG"),
    "pause_and_stop": Cause(paused("Stop"), "Stopped by SPMG", ends_at=0),
    "cnen": Cause(before((".CNEN", 0)), "power is off", "always", ends_at=0),
    "cnen_in_flight": Cause(during((".CNEN", 0)), "Stopped by CNEN"),
    "homing": Cause(
        homing, "the axis is homing", keys={"HVEL": 2, "home_travel": 400}, put_fails=True
    ),
    "jog": Cause(jog, "Taken over by 127.0.0.1"),
    "another_target": Cause(during((".VELO", 2), (".VAL", -NEAR)), "Taken over", ends_at=-NEAR),
    "stop": Cause(during((".STOP", 1)), "Stopped by STOP"),
    # The message is that of the move which follows, or of its taking over.
    "stop_and_move_on": Cause(stop_and_move_on, None),
    "miss": Cause(move(NEAR), "Missed 0.1 mm", keys=QUICK | {"FRAC": 0.5, "RTRY": 0}),
    "too_slow": Cause(before((".VELO", 1e-7)), "slowest speed", "always", ends_at=0),
    "fault": Cause(during((":Sim:Jam", 1)), "Stuck: no progress", "always", servo=True),
    "controllers_limit": Cause(
        before((":CardMax", 50), target=NEAR), "to 50 steps", ends_at=0, put_fails=True
    ),
    "offline": Cause(offline, "out of reach", "always", ends_at=0),
    "offline_in_flight": Cause(during(("{rack}:Sim:Unplug", 1)), "controller was lost", "always"),
    "position_unknown": Cause(
        position_unknown, "Position unknown", "always", QUICK | {"RSTM": "Never"}
    ),
    "power_cycle_in_flight": Cause(
        during(("{rack}:Sim:PowerCycle", 1)), "controller was lost", "always"
    ),
    "rdbl": Cause(encoder_lost, "is lost", "always", RDBL, ends_at=0),
    "rdbl_in_flight": Cause(during(("{gate}.HSV", "INVALID")), "is lost", "always", RDBL),
    "set_mode": Cause(before((".SET", "Set")), "Calibrated, not moved"),
    # ophyd's puts are plain ones, which never queue.
    "full_queue": Cause(full_queue, "puts are waiting", libraries=LIBRARIES[1:], put_fails=True),
}
# These reach every axis of an IOC, so they are played afterwards, in this order.
LAST = {
    "allstop": Cause(during(("{prefix}allstop", 1)), "Stopped by allstop"),
    "shut_down": Cause(shut_down, "Stopped by the IOC shutting down"),
}
