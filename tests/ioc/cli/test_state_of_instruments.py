"""`motorioc state` with virtual axes and taught places."""

import asyncio
from contextlib import asynccontextmanager, closing

import pytest
from click.testing import CliRunner
from pytest import approx

from ioc.cli.state import command
from ioc.state.keeper import Keeper
from ioc.state.store import REAL, Store
from tests.ioc.instruments.hutch import AXES, MOTORS, SLIT, hutch

INSTRUMENTS = f"""{SLIT}
[instruments.filter]
type = "positioner"
motors = ["c"]
positions = {{ Out = 0, "Cu 20 µm" = 3 }}
[axes."slit:X:SIZE"]
aliases = ["Gap"]
"""


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "hutch.toml"
    path.write_text(MOTORS + "".join(f"[axes.{n}]\n{AXES[n]}\n" for n in "abc") + INSTRUMENTS)
    return path


def state(*words, fails=False):
    done = CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == fails, done.output
    return done.output


@asynccontextmanager
async def running(folder, text=INSTRUMENTS):
    with closing(Store(folder / REAL)) as store:
        async with hutch(text, Keeper(store), a="", b="", c="") as h:
            yield h, h["slit:X:SIZE"], h.beamline.instruments["filter"]
            await asyncio.sleep(1)
            await h.beamline.shut_down()


async def choose_and_teach(folder):
    async with running(folder) as (h, size, wheel):
        await size.put(TWV=0.3)
        await h["c"].put(VAL=2.5)
        await wheel.teach("Cu 20 µm")


async def test_show_lists_both(tmp_path):
    await choose_and_teach(tmp_path)
    shown = state(tmp_path)
    assert shown.split("slit:X:SIZE")[1].splitlines()[1:] == ["  TWV = 0.3"]
    assert "Cu 20 µm is taught: c at 2.5" in shown


@pytest.mark.parametrize("with_config", [True, False])
async def test_an_export_and_import_bring_back_what_was_chosen_and_freeze_nothing(
    tmp_path, config, with_config
):
    known, sav, second = [config] * with_config, tmp_path / "a.sav", tmp_path / "second"
    await choose_and_teach(tmp_path)
    state("export", sav, tmp_path, *known)
    async with running(second) as (h, size, wheel):
        await size.put(OFF=1, VELO=0.1)
        await h["c"].put(VAL=1)
        await wheel.teach("Out")
    said = state("import", sav, second, *known)
    assert "1 taught place" in said
    assert "Not used" not in said
    async with running(second) as (h, size, wheel):
        assert wheel.positioner.places == {"Out": (0,), "Cu 20 µm": (2.5,)}
        assert (size.TWV, size.OFF, size.VELO, size.HLM) == approx((0.3, 0, 4, 8))
        for blade in h("a", "b"):
            await blade.put(VELO=1, DHLM=5, DLLM=-5, EGU="cm")
        await h.rest()
        assert (size.VELO, size.JVEL, size.HLM, size.EGU) == (2, 2, approx(10), "cm")
    async with running(second, INSTRUMENTS.replace("= 3", "= 2") + "TWV = 1") as (_, size, wheel):
        assert (wheel.positioner.places["Cu 20 µm"], size.TWV) == ((2,), 1)


async def test_the_file_of_a_soft_motor_does_not_bind_the_axis_that_replaces_it(tmp_path, config):
    sav = tmp_path / "a.sav"
    sav.write_text(
        "Gap.DVAL 3\nGap.MRES 0.5\nGap.URIP 1\nGap.RDBL old\nGap.OFF 1\nGap.HLM 3\n"
        "#motorioc:taught filter c 1 Gone\n<END>\n"
    )
    said = state("import", sav, tmp_path, config)
    unused = "Gap.DVAL Gap.MRES Gap.URIP Gap.RDBL the place Gone of filter, for c"
    assert unused in " ".join(said.split())
    async with running(tmp_path) as (_, size, _):
        await size.put(VAL=1.01)
        assert (size.RBV, size.DRBV, size.HLM, size.SEVR) == approx((1.01, 0.01, 3, 0))


@pytest.mark.parametrize("line", ["filter c 1,5 Out", "filter c inf Out", "filter c 1"])
def test_a_bad_place_imports_nothing(tmp_path, config, line):
    (tmp_path / "a.sav").write_text(f"a.OFF 1\n#motorioc:taught {line}\n<END>\n")
    assert "a.sav:2" in state("import", tmp_path / "a.sav", tmp_path, config, fails=True)
    assert not (tmp_path / REAL).exists()
