"""The example driver, as a site has it: installed by pip, and found by its entry point."""

import os
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.ca_env import ca_environment, free_port
from tests.server import ROOT, serve

EXAMPLE = ROOT / "docs/examples/acme"
KIT = ROOT / "tests/conformance"
LACKS = {"home", "cnen"}  # it has no home input, and cannot switch its power stages
CHANNELS = 4


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """In a folder of its own, so that the other tests find only our own drivers."""
    folder = tmp_path_factory.mktemp("example")
    source = shutil.copytree(EXAMPLE, folder / "source")
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps"]
    pip += ["--no-build-isolation", "--target", folder / "site", source]
    done = subprocess.run(pip, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    return folder / "site"


@pytest.fixture
def env(installed):
    return os.environ | ca_environment(free_port()) | {"PYTHONPATH": str(installed)}


@pytest.mark.timeout(300)
def test_it_passes_the_contract_suite_with_none_of_our_test_setup(env, tmp_path):
    shutil.copy(EXAMPLE / "test_acme.py", tmp_path)
    command = [sys.executable, "-m", "pytest", "-q", "-rs"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "no marker" not in done.stdout
    assert " passed, 5 skipped" in done.stdout  # home, console, report, and the probe's two


@pytest.mark.timeout(300)
def test_it_passes_the_conformance_cases(env, tmp_path):
    """The cases mostly wait, so they are shared out among its axes."""
    head, axis = (EXAMPLE / "acme.toml").read_text().split("[axes.m1]")
    axes = [f"[axes.m{n}]{axis.replace('channel = 0', f'channel = {n}')}" for n in range(CHANNELS)]
    (config := tmp_path / "acme.toml").write_text(head + "".join(axes))
    cases = tomllib.loads((KIT / "cases.toml").read_text())["case"]
    names = [case["name"] for case in cases if LACKS.isdisjoint(case.get("needs", ()))]

    def play(n):
        only = [f"--only={name}" for name in names[n::CHANNELS]]
        arguments = (KIT / "run.py", KIT / "cases.toml", "--pv", f"ACME:m{n}", *only)
        output = ioc.client(*arguments, timeout_s=250)
        assert f"{len(only)} passed, 0 failed" in output
        assert "not restored" not in output

    with serve("run", config, "--sim", env=env) as ioc, ThreadPoolExecutor(CHANNELS) as clients:
        list(clients.map(play, range(CHANNELS)))
        assert "Traceback" not in ioc.output
