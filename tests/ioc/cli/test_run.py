"""`run`, `demo` and `state` as processes."""

import fcntl
import os
import signal
import subprocess
from types import SimpleNamespace

import pytest

from tests.ca_client import client_of
from tests.ca_env import ca_environment, free_port
from tests.server import MOTORIOC, ROOT, motorioc, running, serve, simulator, wait_until


def configure(folder, url="/dev/ttyS9", extra=""):
    path = folder / "beamline.toml"
    path.write_text(
        f'prefix = "T:"\n[controllers.rack]\ntype = "smsipc"\nurl = "{url}"\ntimeout_s = 1\n'
        f'[axes.x]\ncontroller = "rack"\nchannel = 0\nMRES = 0.001\n{extra}'
    )
    return path


def test_the_demo_lists_its_axes_and_a_line_that_moves_one():
    with serve("demo") as ioc, client_of(ioc) as client:
        rows = [line.split() for line in ioc.output.splitlines() if line.startswith("  DEMO:")]
        assert len(rows) == 27
        assert "Serving 26 axes" in ioc.output
        assert "DEMO:mono:ENERGY monochromator 8.00003 keV".split() in rows
        assert "DEMO:filter:SELECT Out | Al | Cu Out".split() in rows
        assert "on 127.0.0.1" in ioc.output
        line = ioc.output.split("To move one:\n")[1].splitlines()[0]
        subprocess.run(line, shell=True, env=ioc.env, check=True, timeout=60)
        client.until("DEMO:smsipc:m1:Sim:Position", 100)


def test_the_demo_starts_with_its_stages_at_rest_and_keeps_the_sample_off_the_beam_stop():
    with serve("demo") as ioc, client_of(ioc) as client:
        assert [client.get(f"DEMO:optics:m{n}:Sim:Position") for n in (1, 2)] == [0, 0]
        client.put("DEMO:sm32:m3", 3.1)
        assert "would hit the beam stop" in client.text("DEMO:sm32:m3-MsgTxt")
        client.put("DEMO:smsipc:m6", 2.1)
        client.put("DEMO:sm32:m3", 3.1)
        assert client.get("DEMO:sm32:m3:Sim:Position") == 3100


def test_the_start_names_its_store_and_says_when_a_calibration_is_not_in_it(tmp_path):
    config = configure(tmp_path)
    with serve("run", config, "--sim") as ioc, client_of(ioc) as client:
        assert "Serving 1 axis on" in ioc.output
        client.put("T:x.OFF", 3)
    with serve("run", config, "--sim") as ioc:
        assert f"Saved state: {tmp_path}/beamline.state/sim.sqlite\n" in ioc.output
    with serve("run", config.rename(tmp_path / "bl1.toml"), "--sim") as ioc:
        assert f"Saved state: {tmp_path}/bl1.state/sim.sqlite (empty: offsets" in ioc.output


def test_a_bad_configuration_names_file_key_and_the_nearest_valid_one(tmp_path):
    done = motorioc("run", configure(tmp_path, extra="microstep = 4"))
    assert done.returncode == 1
    assert all(word in done.stderr for word in ("beamline.toml:10", "microstep", "microsteps"))
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_motors_before_the_ioc_exits(tmp_path, number):
    with simulator("smsipc", "--pty") as (_, url):
        config = configure(tmp_path, url, "VELO = 0.05")
        with serve("run", config) as ioc, client_of(ioc) as client:
            client.until("T:x.SEVR", 0)
            client.put("T:x", 4, wait=False)
            wait_until(lambda: client.get("T:x.RBV") > 0.01)
            ioc.process.send_signal(number)
            assert ioc.process.wait(60) == 0
            assert "Traceback" not in ioc.output
        counter = motorioc("console", "smsipc", url, "--set", "timeout_s=1", "-c", "130").stdout
    steps = int(motorioc("state", "-c", config).stdout.split(" steps")[0].split()[-1])
    assert 10 < steps < 4000
    assert str(500_000 + steps) in counter


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_that_the_parent_had_blocked_ends_the_ioc_in_order(tmp_path, name):
    as_procserv_does = (
        f"import os, signal, sys; signal.signal(signal.{name}, signal.SIG_DFL);"
        f"signal.pthread_sigmask(signal.SIG_BLOCK, [signal.{name}]);"
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    command = [MOTORIOC[0], "-c", as_procserv_does, *MOTORIOC, "run", configure(tmp_path), "--sim"]
    with running(command, "Serving ") as ioc:
        ioc.process.send_signal(signal.Signals[name])
        assert ioc.process.wait(30) == 0
        assert "Stopping all axes" in ioc.output


def test_an_absent_controller_does_not_block_the_start(tmp_path):
    with serve("run", configure(tmp_path, tmp_path / "absent")) as ioc, client_of(ioc) as client:
        assert (client.get("T:rack:Connected"), client.severity("T:x.RBV")) == (0, 3)
        wait_until(lambda: "No such file" in client.text("T:x-MsgTxt"))
        assert client.put("T:x", 1)
        assert client.get("T:x") == 0


def test_two_iocs_share_neither_a_store_nor_a_port(tmp_path):
    with simulator("smsipc", "--pty") as (_, url):
        config = configure(tmp_path, url)
        with serve("run", config) as first, client_of(first) as client:
            client.until("T:x.SEVR", 0)
            second = motorioc("run", config)
            assert (second.returncode, "in use by another motorioc" in second.stderr) == (1, True)
            with serve("run", config, "--state-dir", tmp_path / "other") as third:
                third.wait_for("in use by another program")


def test_state_survives_an_export_and_an_import_and_nothing_moves(tmp_path):
    config, sav, fresh = configure(tmp_path), tmp_path / "out.sav", tmp_path / "fresh"
    changes = {"T:x": 1.25, "T:x.DIR": 1, "T:x.OFF": 3.5, "T:x.HLM": 6.0, "T:x.LLM": 0.5}
    fields = [f"T:x.{field}" for field in ("RBV", "VAL", "DRBV", "OFF", "DIR", "HLM", "LLM")]
    with serve("run", config, "--sim") as ioc, client_of(ioc) as client:
        for name, value in changes.items():
            assert client.put(name, value)
        before = [client.get(name) for name in fields]
    assert motorioc("state", "export", sav, "--config", config).returncode == 0
    sav.write_text("T:other.VAL 1\n" + sav.read_text())
    done = motorioc("state", "--state-dir", fresh, "import", sav)
    assert "Not used (1 PVs):\n  T:other.VAL" in done.stdout
    with simulator("smsipc", "--pty") as (sim, url):
        config = configure(tmp_path, url)
        with serve("run", config, "--state-dir", fresh) as ioc, client_of(ioc) as client:
            client.until("T:x.SEVR", 0)
            assert [client.get(name) for name in fields] == before
        sim.process.send_signal(signal.SIGUSR2)
        sim.wait_for("Stages at 0 0 0 0 0 0")


def test_a_truncated_autosave_file_imports_nothing(tmp_path):
    (tmp_path / "cut.sav").write_text("T:x.DVAL 1\n")
    done = motorioc("state", "import", tmp_path / "cut.sav", "--state-dir", tmp_path / "state")
    assert (done.returncode, "truncated" in done.stderr) == (1, True)
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize("name", ["smsipc", "sm32", "slcan", "smc30", "beamline"])
def test_every_example_runs(name, tmp_path):
    with serve("run", ROOT / "db" / f"{name}.toml", "--sim", "--state-dir", tmp_path) as ioc:
        axis = ioc.output.split("Axes\n")[1].split()[0]
        with client_of(ioc) as client:
            client.until(f"{axis}.SEVR", 0)
            assert client.put(f"{axis}.RVAL", 100)
            assert client.get(f"{axis}:Sim:Position") == 100


def test_state_takes_a_bare_configuration_or_folder_and_otherwise_says_what_to_type(tmp_path):
    config = configure(tmp_path)
    text = config.read_text()
    (tmp_path / "a.sav").write_text("T:x.OFF 2\n<END>\n")
    (tmp_path / "other.sav").write_text("U:x.OFF 2\n<END>\n")

    def state(*words):
        return motorioc("state", *words, cwd=tmp_path)

    assert "motorioc state import a.sav --config FILE.toml" in state("import", "a.sav").stderr
    assert "Nothing was imported" in state(config, "import", "other.sav").stderr
    assert state("import", config, "a.sav").returncode == 0
    assert "T:x.OFF 2" in state("export", config, "beamline.state").stdout
    assert config.read_text() == text


def test_state_is_shown_and_exported_in_an_ascii_locale(tmp_path):
    (tmp_path / "a.sav").write_text("x.OFF 2\nx.EGU µm\n<END>\n", encoding="utf-8")
    options = {"env": os.environ | {"PYTHONIOENCODING": "ascii"}, "encoding": "utf-8"}
    assert motorioc("state", "import", tmp_path / "a.sav", tmp_path).returncode == 0
    assert "x.EGU µm" in motorioc("state", "export", tmp_path, **options).stdout
    assert "EGU = '\\xb5m'" in motorioc("state", tmp_path, **options).stdout


@pytest.mark.parametrize("closed", [False, True], ids=["unread", "closed"])
def test_output_that_nobody_reads_holds_nothing_up(tmp_path, closed):
    reader, writer = os.pipe()
    os.write(writer, bytes(fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ)))
    if closed:
        os.close(reader)
    env = os.environ | ca_environment(free_port())
    command = [*MOTORIOC, "run", configure(tmp_path), "--sim", "--trace"]
    process = subprocess.Popen(command, env=env, stdout=writer, stderr=writer)
    try:
        with client_of(SimpleNamespace(env=env)) as client:
            client.until("T:x.SEVR", 0)
            client.put("T:x.RVAL", 50)
            assert client.get("T:x:Sim:Position") == 50
        process.terminate()
        assert process.wait(60) == 0
    finally:
        process.kill()
        for descriptor in [writer] if closed else [reader, writer]:
            os.close(descriptor)
