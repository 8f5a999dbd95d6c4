"""What the settings that no one has chosen come to."""

import asyncio
from contextlib import closing

import pytest

from ioc.motor import settings
from ioc.motor.fields import SAVED
from ioc.state import autosave
from ioc.state.store import REAL, Saved, Setting, Store
from tests.faults.restarts import Site
from tests.ioc.motor.test_settings import CAN
from tests.ioc.station import motor

ONLY_VELO = {"VELO": 0.5, "BVEL": 0, "JVEL": 0, "HVEL": 0}


def configured(**fields):
    return settings.configured({"MRES": 0.001} | fields, CAN)


def put(values, **puts):
    return [settings.put(values, field, value, CAN) for field, value in puts.items()][-1]


def test_an_unset_vmax_follows_the_highest_speed_and_clips_nothing():
    values = configured(VELO=0.5)
    assert (values["VMAX"], values["SMAX"]) == (0.5, 2.5)
    assert (put(values, VELO=3), values["VELO"], values["VMAX"]) == ("", 3, 3)
    put(values, JVEL=4)
    assert values["VMAX"] == 4
    put(values, VELO=0.1, JVEL=0.1, BVEL=0.1, HVEL=0.1)
    assert values["VMAX"] == 0.5  # so that a slow fly scan does not bar the next
    put(values, VBAS=2)
    assert (values["VBAS"], values["VELO"], values["VMAX"]) == (2, 2, 2)


@pytest.mark.parametrize("field", ["VMAX", "SMAX"])
def test_a_put_of_0_unsets_vmax_and_any_other_sets_it(field):
    values = configured(VELO=0.5, VMAX=3)
    put(values, **{field: 0})
    assert values["VMAX"] == 0.5
    put(values, VELO=5)
    assert (values["VELO"], values["VMAX"]) == (5, 5)
    put(values, **{field: values[field]}, VELO=6)
    assert values["VELO"] == 5


def test_an_unset_vmax_stays_unset_through_a_new_resolution():
    by_put, by_state = configured(MRES=1, VELO=500), configured(MRES=1, VELO=500)
    put(by_put, MRES=0.001)
    settings.overlay(by_state, settings.chosen(by_put, SAVED), CAN)
    for values in (by_put, by_state):
        assert [values[f] for f in ("VELO", "VMAX", "JVEL", "HVEL")] == [0.5, 0.5, 0.5, 0.25]
        assert settings.chosen(values, ["VMAX"]) == {"VMAX": 0}


@pytest.mark.parametrize(
    ("puts", "speed", "message"),
    [
        ({"VMAX": 3, "VELO": 9}, 3, "VELO 9 is limited to 3 mm/s by VMAX"),
        ({"VMAX": 3, "S": 45}, 3, "VELO 9 is limited to 3 mm/s by VMAX"),
        ({"VMAX": 3, "JVEL": 9}, 2, "JVEL 9 is limited to 3 mm/s by VMAX"),
        ({"VBAS": 1, "VELO": 0.2}, 1, "VELO 0.2 is limited to 1 mm/s by VBAS"),
        ({"VELO": 9000}, 9000, "by the controller's top speed"),
    ],
)
async def test_a_speed_that_is_clipped_is_said(puts, speed, message):
    async with motor() as m:
        await m.put(**puts)
        assert (m.VELO, m.SEVR) == (speed, 0)
        assert message in m.message
        await m.put(VELO=1.5)
        assert m.message == ""


@pytest.mark.parametrize(
    ("fields", "wanted"),
    [
        ({"VELO": 2, "VBAS": 0.02}, (2, 2, 1)),
        ({"VELO": 2, "VBAS": 1.5}, (2, 2, 1.5)),
        ({"VELO": 50, "VMAX": 2}, (2, 2, 1)),
        ({"VELO": 0.012}, (0.012, 0.012, 0.01)),  # the controller's slowest
        ({"VELO": 2, "HVEL": 0.1}, (2, 2, 0.1)),
    ],
)
def test_the_other_speeds_follow_velo(fields, wanted):
    values = configured(**fields)
    assert (values["BVEL"], values["JVEL"], values["HVEL"]) == wanted


def test_the_first_velo_that_is_chosen_replaces_every_guess():
    by_put, by_state = configured(), configured()
    put(by_put, JVEL=0.05, VELO=0.1)
    settings.overlay(by_state, {"JVEL": 0.05, "VELO": 0.1}, CAN)
    for values in (by_put, by_state):
        assert [values[f] for f in ("VMAX", "BVEL", "JVEL", "HVEL")] == [0.1, 0.1, 0.05, 0.05]
        put(values, VELO=5)
        assert values["HVEL"] == 0.05


@pytest.mark.parametrize(
    ("fields", "precision", "tweak"),
    [
        ({"MRES": 0.001}, 3, 0.1),
        ({"MRES": -0.0005, "TWV": 0}, 4, 0.05),
        ({"UREV": 2, "SREV": 200}, 2, 1),
        ({"MRES": 25}, 0, 2500),
        ({"MRES": 0.4, "DHLM": 10, "DLLM": -10}, 1, 2),
        ({"MRES": 1, "DHLM": 3}, 0, 1),
        ({"MRES": 1e-20}, 15, 1e-18),
        ({"PREC": 0, "TWV": 7}, 0, 7),
    ],
)
def test_prec_and_twv_follow_from_mres(fields, precision, tweak):
    values = configured(**fields)
    assert (values["PREC"], values["TWV"]) == (precision, tweak)


def test_prec_and_twv_follow_a_new_resolution_until_they_are_set():
    values = configured(MRES=1)
    put(values, MRES=0.001)
    assert (values["PREC"], values["TWV"]) == (3, 0.1)
    put(values, PREC=3, TWV=0.1, MRES=0.01)
    assert (values["PREC"], values["TWV"]) == (3, 0.1)


@pytest.mark.parametrize(
    ("vmax", "puts", "speed_after"),
    [(0, {"VELO": 1}, 3), (0, {"VMAX": 0.5}, 0.5), (2, {"VMAX": 0}, 3), (0, {"MRES": 0.002}, 3)],
)
async def test_a_restart_remembers_whether_vmax_is_set(tmp_path, vmax, puts, speed_after):
    site = Site(tmp_path)
    async with site.ioc(**ONLY_VELO, VMAX=vmax) as m:
        await m.put(**puts)
        await asyncio.sleep(1)
        before = m.VMAX, m.PREC
    async with site.ioc(**ONLY_VELO, VMAX=vmax) as m:
        assert before == (m.VMAX, m.PREC)
        await m.put(VELO=3)
        assert speed_after == m.VELO


@pytest.mark.parametrize(
    ("saved", "vmax"),
    [
        ({"VMAX": 0.0}, 0.5),
        ({"VMAX": 3.0}, 3),
        ({"VMAX": 8.0}, 0.5),  # its export
        ({"MRES": 0.002, "VELO": 1.0, "VMAX": 16.0}, 1),  # after a put to MRES
        ({"MRES": 0.001, "SREV": 400, "VELO": 1.0, "VMAX": 16.0}, 1),
    ],
)
def test_the_top_speed_that_release_1_0_saved_is_no_ones_choice(saved, vmax):
    values = configured(VELO=0.5)
    settings.overlay(values, saved, CAN)
    assert values["VMAX"] == vmax


async def test_the_zeros_of_an_autosave_file_set_nothing(tmp_path):
    site = Site(tmp_path)
    imported = autosave.merged(Saved(), {"VELO": 0.7, "VMAX": 0.0, "SMAX": 0.0, "TWV": 0.0}, {})
    assert imported.settings == {"VELO": Setting(0.7)}
    with closing(Store(site.state / REAL)) as store:
        store.write({"m1": imported})
    async with site.ioc(**ONLY_VELO, TWV=0) as m:
        assert (m.VMAX, m.TWV) == (0.7, 0.1)
        await m.put(VELO=2)
        assert m.VELO == 2
