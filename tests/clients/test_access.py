"""A whole IOC under an access file, with libca as the client and an input in an IOC of base."""

import os
from pathlib import Path

from tests.base_ioc import base_ioc
from tests.ca_client import client_of
from tests.ca_env import ca_environment, free_port
from tests.server import motorioc, serve

CONFIG = """
prefix = "T:"
access_file = "site.acf"
access_macros = { PERMIT = "hutch:permit", RIGHT = "WRITE" }
[controllers.rack]
type = "smsipc"
url = "/dev/ttyS9"
ASG = "hidden"
[axes.x]
controller = "rack"
channel = 0
MRES = 0.001
ASG = "users"
aliases = ["old:x"]
[axes.y]
controller = "rack"
channel = 1
[defaults.blade]
controller = "rack"
MRES = 0.001
ASG = "fixed"
[axes.left]
defaults = "blade"
channel = 2
[axes.right]
defaults = "blade"
channel = 3
[instruments.slit]
type = "slit"
x_plus = "left"
x_minus = "right"
[axes."slit:X:SIZE"]
ASG = "users"
[groups.cryo]
class = "cryostat:Cryostat"
ASG = "users"
"""
RULES = """
HAG(here) {localhost}
ASG(DEFAULT) { RULE(1,WRITE) {HAG(here)} }
ASG(hidden)
ASG(fixed) { RULE(1,READ) }
ASG(users) {
    INPA($(PERMIT))
    RULE(1,READ)
    RULE(0,WRITE) { CALC("A>0") }
}
"""
GROUP = """
from caproto.server import PVGroup, pvproperty

class Cryostat(PVGroup):
    plain = pvproperty(value=0.0)
    heater = pvproperty(value=0.0, record="ao")
    valve = pvproperty(value=0.0, record="ao")

    @valve.startup
    async def valve(self, instance, async_lib):
        await instance.get_field("ASG").write("DEFAULT")
"""
PERMIT = 'record(longout, "hutch:permit") { field(HIHI, 9) field(HHSV, INVALID) }'


def write(folder, rules):
    (folder / "site.acf").write_text(rules)
    (folder / "cryostat.py").write_text(GROUP)
    (folder / "hutch.db").write_text(PERMIT)
    (folder / "beamline.toml").write_text(CONFIG)
    return folder / "beamline.toml"


def test_libca_follows_inputs_groups_and_reloads(tmp_path):
    config = write(tmp_path, RULES)
    with base_ioc(tmp_path / "hutch.db") as hutch:
        env = os.environ | ca_environment(free_port())
        env["EPICS_CA_ADDR_LIST"] += f" 127.0.0.1:{hutch.env['EPICS_CAS_SERVER_PORT']}"
        with serve("run", "--sim", config, env=env) as ioc:
            ioc.env["PATH"] = ""  # so that libca cannot leave a repeater running
            script = Path(__file__).parent / "scripts" / "guarded.py"
            assert "all as expected" in ioc.client(script, tmp_path / "site.acf")
            assert "The old access rules stay" in ioc.output
            (tmp_path / "site.acf").unlink()
            with client_of(ioc) as client:
                assert not client.put("T:AccessReload", 1)
                assert "site.acf: cannot be read" in client.text("T:AccessMessage")
                assert client.severity("T:AccessMessage") == 2
            assert "Traceback" not in ioc.output


def test_a_bad_file_fails_the_check_and_the_start(tmp_path):
    config = write(tmp_path, RULES.replace("HAG(here)}", "HAG(there)}"))
    for command in ("check",), ("run", "--sim"):
        done = motorioc(*command, config)
        assert done.returncode == 1
        assert "site.acf:3: no HAG(there) is defined above; did you mean here?" in done.stderr
