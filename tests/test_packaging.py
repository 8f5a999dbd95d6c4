import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.ca_client import client_of
from tests.ca_env import ca_environment, free_port
from tests.server import ROOT, running

SHIPPED = ("setup.cfg", "pyproject.toml", "README.md", "ioc", "drivers", "db", "opi")


@pytest.mark.timeout(300)
def test_the_wheel_holds_everything_and_its_demo_runs_from_another_folder(tmp_path):
    source, unpacked = tmp_path / "source", tmp_path / "unpacked"
    source.mkdir()
    for name in SHIPPED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True, timeout=200)
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        wheel.extractall(unpacked)
    for folder, home in (("ioc", ""), ("drivers", ""), ("db", "ioc/"), ("opi", "ioc/")):
        files = (p for p in (ROOT / folder).rglob("*.*") if "__pycache__" not in p.parts)
        assert {f"{home}{p.relative_to(ROOT)}" for p in files if p.is_file()} <= names
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"ioc", "drivers"}
    env = os.environ | ca_environment(free_port()) | {"PYTHONPATH": str(unpacked)}
    with running([sys.executable, "-m", "ioc", "demo"], "Serving ", env, cwd=tmp_path) as ioc:
        assert "Serving 26 axes" in ioc.output
        with client_of(ioc) as client:
            client.put("DEMO:slit:X:SIZE", 1)
            client.put("DEMO:slit:Y:SIZE", 1)
            assert client.get("DEMO:diode:Current") > 50
