"""A site's database, split between this IOC and one of EPICS base."""

from tests.base_ioc import base_ioc, neighbours
from tests.ca_client import client_of
from tests.server import motorioc, serve, wait_until

TOML = """
prefix = "T:"
[controllers.rack]
type = "smsipc"
url = "/dev/ttyS9"
[[load]]
file = "site.db"
macros = { P = "S:" }
"""
DATABASE = r"""
record(motor, "$(P)a") {
    field(OUT, "@asyn(rack,0)") field(MRES, 0.001) field(VELO, 2)
    field(SDIS, "$(P)a_able.VAL") field(FLNK, "$(P)arrivals")
}
record(bo, "$(P)a_able") { field(OUT, "$(P)a.DISP") field(PINI, YES) }
record(motor, "$(P)b") {
    field(OUT, "@asyn(rack,1)") field(MRES, 0.001) field(SDIS, "$(P)b_able PP")
}
record(calc, "$(P)b_able") { field(INPA, "$(P)door") field(CALC, "A") }
record(motor, "$(P)c") { field(OUT, "@asyn(rack,2)") field(MRES, 0.001) field(SDIS, "$(P)door") }
record(bo, "$(P)door") { field(FLNK, "$(P)a") }
record(calc, "$(P)arrivals") { field(INPA, "$(P)arrivals") field(CALC, "A+1") }
record(calc, "$(P)twice") { field(INPA, "$(P)a.RBV CP") field(CALC, "2*A") alias("$(P)double") }
record("*", "$(P)twice") { field(DESC, 'a "b" # µ') info(Q:x, {"a": [1, 2]}) }
record(ao, "$(P)demand") { field(OUT, "$(P)a.VAL PP") }
record(ao, "$(P)aResolution") {
    field(DTYP, asynFloat64) field(OUT, "@asyn(rack,0)MOTOR_REC_RESOLUTION")
    field(DOL, "$(P)a.MRES CP MS") field(OMSL, closed_loop)
}
record(ai, "$(P)seven") { field(INP, {const: 7}) }
record(scalcout, "$(P)foreign") { field(CALC, "a") }
record(bo, "$(P)allstop")
breaktable(curve) { 0 0 1 10 }
"""


def configure(folder):
    (folder / "site.db").write_text(DATABASE)
    (folder / "site.toml").write_text(TOML)
    return folder / "site.toml"


def test_links_work_in_both_directions_between_base_and_us(tmp_path):
    config, rest = configure(tmp_path), tmp_path / "rest.db"
    assert motorioc("check", config, "--others", rest).returncode == 0
    assert "breaktable(curve) { 0 0 1 10 }" in rest.read_text()
    ours, theirs = neighbours()
    with serve("run", config, "--sim", env=ours) as ioc, client_of(ioc) as client:
        assert "'S:b_able' is not connected" in client.text("S:b-MsgTxt")
        with base_ioc(rest, theirs) as base:
            client.until("S:aResolution", 0.001)
            assert (client.get("S:double.DESC"), client.get("S:seven")) == ('a "b" # µ', 7)
            # Base drops a put whose link has yet to connect.
            wait_until(lambda: client.put("S:demand", 0.25) and client.get("S:a.VAL") == 0.25)
            client.until("S:twice", 0.5)
            wait_until(lambda: client.get("S:arrivals"))
            for axis in ("S:b", "S:c"):
                client.until(f"{axis}.DISA", 0)
                client.put(axis, 0.05)
                assert client.get(f"{axis}:Sim:Position") == 50
            client.put("S:door", 1)
            client.until("S:b.DISA", 1)
            client.until("S:c.DISA", 1)
            client.put("S:a.VELO", 0.05)
            client.put("S:a", 4.0, wait=False)
            client.until("S:alldone", 0)
            client.put("S:allstop", 1)
            client.until("S:a.DMOV", 1)
            assert client.get("S:a.RBV") < 3
            assert not any(word in base.output.lower() for word in ("error", "warning", "forward"))


def test_a_file_that_was_read_is_never_overwritten(tmp_path):
    done = motorioc("check", configure(tmp_path), "--others", tmp_path / "site.db")
    assert (done.returncode, (tmp_path / "site.db").read_text()) == (1, DATABASE)
    assert "one of the files that were read" in done.stderr
