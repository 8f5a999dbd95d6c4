"""pyepics's Motor, and the PVs of the motor module's motorUtil."""

import epics

from tests.server import wait_until

motor, other = epics.Motor("DEMO:smsipc:m1", timeout=30), epics.Motor("DEMO:sm32:m1", timeout=30)


def get(pv, **options):
    return epics.caget(f"DEMO:{pv}", use_monitor=False, timeout=30, **options)


assert motor.move(0.3, wait=True) == 0
assert motor.move(-0.2, dial=True, wait=True) == 0
assert motor.move(150, raw=True, relative=True, wait=True) == 0
motor.put("TWV", 0.25, wait=True)
motor.tweak("forward", wait=True)
assert get("smsipc:m1:Sim:Position") == 200
motor.set_position(7)
assert (get("smsipc:m1.RBV"), get("smsipc:m1:Sim:Position")) == (7, 200)

epics.caput("DEMO:smsipc:m1_able", "Disable", wait=True)
assert (get("smsipc:m1.DISP"), get("smsipc:m1.DISA")) == (1, 1)
assert get("smsipc:m1-MsgTxt", as_string=True) == "Disabled"
epics.caput("DEMO:smsipc:m1_able", "Enable", wait=True)

assert (get("moving"), get("alldone")) == (0, 1)
for one in (motor, other):
    one.put("VELO", 0.1, wait=True)
    one.put("DVAL", 4)
# As in motorUtil every record counts, and the first motor takes a slit's gap and centre with it.
wait_until(lambda: (get("moving"), get("alldone")) == (4, 0))
epics.caput("DEMO:allstop", 1, wait=True)
wait_until(lambda: (get("moving"), get("alldone"), get("allstop")) == (0, 1, 0))
assert "Stopped by allstop" in get("sm32:m1-MsgTxt", as_string=True)
assert get("sm32:m1.RRBV") == get("sm32:m1:Sim:Position") < 4000
print("moved")
