"""libca, under access rules that change while it is connected. The argument is the access file."""

import sys
import time
from pathlib import Path

import epics

WAIT = {"timeout": 60}
NONE, READ, WRITE = (False, False), (True, False), (True, True)
pvs = {}


def pv(name):
    if name not in pvs:
        pvs[name] = epics.PV(name, auto_monitor=False)
        assert pvs[name].wait_for_connection(**WAIT), name
    return pvs[name]


def until(condition, what):
    deadline = time.monotonic() + WAIT["timeout"]
    while not condition():
        assert time.monotonic() < deadline, what
        time.sleep(0.01)


def has(rights, *names):
    for name in names:
        chid = pv(name).chid
        until(lambda c=chid: (epics.ca.read_access(c), epics.ca.write_access(c)) == rights, name)


def says(text):
    until(lambda: text in pv("T:AccessMessage").get(as_string=True, **WAIT), text)


def reload(text):
    Path(sys.argv[1]).write_text(text)
    pv("T:AccessReload").put(1, wait=True, **WAIT)


operated = ("T:x", "T:x.STOP", "T:x.TWV", "old:x.OFF", "T:cryo:plain", "T:cryo:heater")
configured = ("T:x.VELO", "T:x.HOMF", "T:x.ASG", "T:x_able", "T:x:Sim:Jam", "old:x.DHLM")
configured += ("T:cryo:heater.EGU", "T:cryo:heater.ASG")

# The permit is a PV of another IOC.
pv("hutch:permit").put(0, wait=True, **WAIT)
has(READ, *operated, *configured, "T:x-MsgTxt")
has(NONE, "T:rack:Connected", "T:rack:Sim:Unplug")
pv("hutch:permit").put(1, wait=True, **WAIT)
has(WRITE, *operated, "T:allstop")
has(READ, *configured)
readbacks = []
epics.PV(
    "T:x.RBV{dbnd:{abs:1000}}",
    auto_monitor=epics.dbr.DBE_VALUE,
    callback=lambda value, **_: readbacks.append(value),
)
until(lambda: readbacks, "the first readback")
pv("T:x").put(0.05, wait=True, **WAIT)
assert abs(pv("T:x.RBV{dbnd:{abs:1000}}").get(**WAIT) - 0.05) < 0.002
assert readbacks == [0]

# An instrument moves motors that its client may not.
has(READ, "T:left", "T:slit:X:PLUS")
pv("T:slit:X:SIZE").put(0.04, wait=True, **WAIT)
assert abs(pv("T:left.RBV").get(**WAIT) - 0.02) < 0.002

pv("hutch:permit").put(9, wait=True, **WAIT)  # INVALID
has(READ, *operated)
says("Disconnected, INVALID or not a number: hutch:permit")

# An axis takes its other PVs along to another group.
has(WRITE, "T:y.VELO", "T:y:Sim:Jam")
pv("T:y.ASG").put("hidden", wait=True, **WAIT)
has(NONE, "T:y.VELO", "T:y:Sim:Jam", "T:y-MsgTxt", "T:y.ASG")

# A user's record has an ASG of its own, and else that of its group.
has(WRITE, "T:cryo:valve", "T:cryo:valve.EGU")
pv("T:cryo:valve.ASG").put("", wait=True, **WAIT)
has(READ, "T:cryo:valve", "T:cryo:valve.EGU")

reload("ASG(DEFAULT) {\nRULE(1,WRIET)\n}")
says("The old rules stay: site.acf:2: expected NONE, READ or WRITE at `WRIET`")
has(NONE, "T:y.VELO")
reload("ASG(DEFAULT) {RULE(1,$(RIGHT))}")
has(WRITE, *operated, *configured, "T:y.VELO", "T:rack:Sim:Unplug")
assert pv("T:AccessMessage").get(as_string=True, **WAIT) == ""
print("all as expected")
