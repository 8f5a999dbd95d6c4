"""The steps of docs/migrating.md, from a site's files to a moving axis."""

from tests.ca_client import client_of
from tests.server import motorioc, serve

DATABASE = """
record(motor, "A:m") {
    field(OUT, "@asyn(rack,0)") field(SDIS, "A:m_able.VAL")
    field(MRES, 1) field(VELO, 1000) field(BDST, 0) field(BVEL, 1)
}
record(bo, "A:m_able") { field(OUT, "A:m.DISP") field(PINI, YES) }
"""
TOML = """
prefix = "A:"
[controllers.rack]
type = "smsipc"
url = "/dev/ttyS9"
[[load]]
file = "site.db"
[defaults.dbpf]
OFF = 2.5
HLM = 502.5
DLLM = -500
[axes.m]
defaults = "dbpf"
aliases = ["XF:31ID{Ax:T}Mtr"]
"""
SAV = "# autosave R5.3\nA:m.DVAL 10\nA:m.EGU \\302\\265m\\n\\033[2J\nA:m_able.VAL 1\n<END>\n"
EGU = "µm\n\x1b[2J"


def test_a_sites_files_give_an_axis_that_moves(tmp_path):
    for name, text in {"site.db": DATABASE, "site.toml": TOML, "auto.sav": SAV}.items():
        (tmp_path / name).write_text(text)
    config, back, fresh = tmp_path / "site.toml", tmp_path / "back.sav", tmp_path / "fresh"
    assert motorioc("state", "import", config, tmp_path / "auto.sav").returncode == 0
    assert motorioc("state", "export", config, back).returncode == 0
    assert "\x1b" not in back.read_text()
    assert motorioc("state", "import", config, "--state-dir", fresh, back).returncode == 0
    with serve("run", config, "--sim", "--state-dir", fresh) as ioc, client_of(ioc) as client:
        axis = "XF:31ID{Ax:T}Mtr"
        client.until(f"{axis}.RBV", 12.5)
        assert [client.get(f"{axis}.{it}") for it in ("EGU", "DHLM", "BVEL")] == [EGU, 500, 1000]
        assert (client.get(f"{axis}_able"), client.get(f"{axis}.DISA")) == (1, 1)
        client.put(f"{axis}_able", 0)
        client.until(f"{axis}.DISA", 0)
        for hold, position in (("Stop", 12.5), ("Pause", 62.5)):
            client.put(f"{axis}.SPMG", hold)
            client.put(axis, 62.5, wait=False)
            client.put(f"{axis}.SPMG", "Go")
            client.until(f"{axis}.DMOV", 1)
            assert client.get("A:m.RBV") == position
        assert "\x1b" not in ioc.output
