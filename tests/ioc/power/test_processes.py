"""A brake in another IOC, through real processes."""

import os

from tests.ca_client import client_of
from tests.ca_env import ca_environment, free_port
from tests.server import serve, wait_until

RACK = '[controllers.c]\ntype = "smsipc"\nurl = "/dev/ttyS9"\n'
RACK += '[axes.x]\ncontroller = "c"\nchannel = 0\nMRES = 0.001\nVELO = 0.2\n'
PLC = f'prefix = "PLC:"\n{RACK}[groups.pad]\nclass = "ioc.db.air_pad:AirPad"\n'
STAGE = f"""prefix = "T:"
{RACK}auto_power = true
power_off_delay_s = 600
brake = {{ release = "PLC:pad:Valve", released = "PLC:pad:Floating", timeout_s = 15 }}
"""


def test_a_brake_in_another_ioc_through_a_crash_and_an_orderly_exit(tmp_path):
    (tmp_path / "plc.toml").write_text(PLC)
    (tmp_path / "stage.toml").write_text(STAGE)
    plc_port, env = free_port(), os.environ | ca_environment(free_port())
    env["EPICS_CA_ADDR_LIST"] = f"127.0.0.1 127.0.0.1:{plc_port}"
    plc_env = os.environ | ca_environment(plc_port)
    run_stage = ("run", tmp_path / "stage.toml", "--sim")
    with serve("run", tmp_path / "plc.toml", "--sim", env=plc_env) as plc, client_of(plc) as pad:
        with serve(*run_stage, env=env) as ioc:
            with client_of(ioc) as client:
                assert client.put("T:x", 0.05)
                assert client.text("T:x-MsgTxt") == ""
                assert (client.get("T:x:Sim:Position"), client.get("T:x.CNEN")) == (50, 1)
                assert (client.get("T:x:Brake"), pad.get("PLC:pad:Floating")) == (2, 1)
                client.put("T:x", 4, wait=False)
                client.until("T:x.MOVN", 1)
                pad.put("PLC:pad:Supply", 0)
                wait_until(lambda: "PLC:pad:Floating is off" in client.text("T:x-MsgTxt"))
                client.until("T:x.CNEN", 0)
                assert client.get("T:x.RBV") < 4 and pad.get("PLC:pad:Valve") == 0
                pad.put("PLC:pad:Supply", 1)
                assert client.put("T:x.RLV", 0.01)
            ioc.process.kill()
        assert pad.get("PLC:pad:Floating") == 1

        with serve(*run_stage, env=env) as ioc:
            with client_of(ioc) as client:
                client.until("T:x.CNEN", 0)
                assert pad.get("PLC:pad:Floating") == 0
                client.put("T:x.HOMF", 1, wait=False)
                client.until("T:x.MOVN", 1)
            ioc.process.terminate()
            assert ioc.process.wait(60) == 0
        assert (pad.get("PLC:pad:Valve"), pad.get("PLC:pad:Floating")) == (0, 0)
