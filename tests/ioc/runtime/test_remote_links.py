"""Links from one IOC to another."""

import os

from tests.ca_client import client_of
from tests.ca_env import ca_environment, free_port
from tests.server import serve, wait_until

AXIS = 'prefix = "{}"\n[controllers.c]\ntype = "smsipc"\nurl = "/dev/ttyS9"\n'
AXIS += '[axes.x]\ncontroller = "c"\nchannel = 0\nMRES = 0.001\n'


def test_an_interlock_in_another_ioc(tmp_path):
    (tmp_path / "door.toml").write_text(AXIS.format("Door:"))
    (tmp_path / "stage.toml").write_text(AXIS.format("T:") + 'SDIS = "Door:x.RTRY CP"\nDISV = 10')
    door_port, env = free_port(), os.environ | ca_environment(free_port())
    env["EPICS_CA_ADDR_LIST"] = f"127.0.0.1 127.0.0.1:{door_port}"
    door_env = os.environ | ca_environment(door_port)
    with serve("run", tmp_path / "stage.toml", "--sim", env=env) as ioc, client_of(ioc) as client:
        assert "not connected" in client.text("T:x-MsgTxt")
        with serve("run", tmp_path / "door.toml", "--sim", env=door_env):
            wait_until(lambda: client.text("T:x-MsgTxt") == "Disabled")
            client.put("Door:x.RTRY", 3)
            client.until("T:x.DISA", 3)
            client.until("T:x.SEVR", 0)
            client.put("T:x", 0.1)
        wait_until(lambda: "not connected" in client.text("T:x-MsgTxt"))
        client.put("T:x", 0.2)
        assert client.get("T:x:Sim:Position") == 100
