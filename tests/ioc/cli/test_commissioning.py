"""`probe`, `console`, `sim` and `--trace`."""

import re

import pytest

from ioc.config import load
from tests.ca_client import client_of
from tests.server import motorioc, serve, simulator, wait_until


@pytest.mark.timeout(300)
@pytest.mark.parametrize(("kind", "address"), [("smsipc", 0x48), ("slcan", 3), ("smc30", 2)])
def test_what_probe_prints_runs(kind, address, tmp_path):
    with simulator(kind, "--pty", "--address", address) as (_, url):
        config = tmp_path / "pasted.toml"

        def found():
            # A probe waits only briefly at each address, and a busy machine may answer late.
            config.write_text(motorioc("probe", kind, url, "--report").stdout)
            return f"address = {address}\n" in config.read_text()

        wait_until(found, "the probe to find it", timeout_s=200)
        assert {axis.options.strict for axis in load(config).axes} == {True}
        with serve("run", config, "--trace") as ioc, client_of(ioc) as client:
            axis = f"{kind}1_m1"
            client.until(f"{axis}.SEVR", 0)
            assert client.put(f"{axis}.RVAL", 50)
            assert client.get(f"{axis}.RRBV") == 50
            assert re.search(rf"\d\d:\d\d:\d\d,\d+ DEBUG {url} > [0-9a-f ]+ \|.+\| \w", ioc.output)


def test_console_shows_each_reply_and_fails_on_a_bad_command():
    with simulator("smsipc", "--listen", "127.0.0.1:0") as (_, url):
        done = motorioc("console", "smsipc", url, "--set", "timeout_s=1", input="130\nnonsense\n")
    assert ("500000" in done.stdout, "nonsense" in done.stderr, done.returncode) == (True, True, 1)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("probe smsipc /nowhere/tty", "cannot open /nowhere/tty"),
        ("probe smsipc", "Give the url"),
        ("probe smsipk /nowhere/tty", "choose from"),
        ("probe smc30 /nowhere/tty --set bauds=300", "did you mean baud"),
        ("console smsipc /nowhere/tty --address 5 -c 130", "below the minimum"),
        ("sim sm32 --pty", "not on a serial line"),
        ("sim smsipc", "either --pty or --listen"),
        ("sim smsipc --listen 4001", "HOST:PORT"),
        ("state", "--config"),
    ],
)
def test_a_bad_command_line_says_what_is_wrong(arguments, reason):
    done = motorioc(*arguments.split())
    assert (done.returncode, reason in done.stderr) == (1, True), done.stderr
    assert "Traceback" not in done.stderr
