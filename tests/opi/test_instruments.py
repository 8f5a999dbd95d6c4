"""The buttons, lamps and sketches of the demo's instruments and rules, on the virtual clock."""

import asyncio
import math
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from ioc.ca import PvLinks, Server
from ioc.pvs.names import serve_all
from ioc.runtime.summary import State
from ioc.state.keeper import Keeper
from tests.ioc.station import Motor, started, until
from tests.opi.formulas import evaluate
from tests.opi.phoebus import demo, demo_widgets
from tests.opi.test_buttons import BUTTONS, OWNERS, click

VIRTUAL = [axis.name for each in demo().instruments for axis in each.axes]
OF_A_RECORD = "TWF TWR STOP JOGF JOGR HOMF HOMR SYNC SUSE SPMG".split()
INSTRUMENTS = {"slit": "X:SIZE", "table": "HEIGHT", "mono": "ENERGY", "filter": ""}


class Hutch:
    def __init__(self, server, beamline):
        self.server, self.beamline, self.find = server, beamline, server.find

    def __getitem__(self, name):
        return Motor(self.beamline, name if name.startswith("DEMO:") else f"DEMO:{name}")

    def press(self, name, text=None):
        puts = [channel.put(value) for channel, value in click(self.server, name, text)]
        return puts[0]

    async def rest(self):
        await asyncio.sleep(0.1)
        await until(lambda: self.find("DEMO:alldone").value)
        await asyncio.sleep(0.1)

    def readings(self, file, name):
        return [w.reading(self.find) for w in demo_widgets() if (w.file, w["name"]) == (file, name)]

    def shapes(self, file, name):
        """For each shape, the properties that its rules give it."""
        found = (w for w in demo_widgets() if (w.file, w["name"]) == (file, name))
        return [
            {rule.get("prop_id"): self._follow(rule) for rule in w.element.iterfind("rules/rule")}
            for w in found
        ]

    def _follow(self, rule):
        pvs = enumerate(rule.iterfind("pv_name"))
        known = {f"pv{n}": evaluate(pv.text, self.find) for n, pv in pvs}
        return eval(rule.findtext("exp/expression"), {"Points": list, **known})


@asynccontextmanager
async def hutch():
    server, config = Server(), replace(demo(), groups=())
    beamline = serve_all(config, Keeper(), server.door, PvLinks(server), True, True).beamline
    async with started(beamline):
        await asyncio.sleep(0.1)
        yield Hutch(server, beamline)


def test_no_button_is_left_out():
    here = {f"{axis}.{field}" for axis in VIRTUAL for field in OF_A_RECORD}
    here |= {f"{axis}_able" for axis in VIRTUAL}
    here |= {f"DEMO:{name}:STOP" for name in INSTRUMENTS}
    here |= {"DEMO:filter:SELECT", "DEMO:filter:TEACH", "DEMO:sample_clear:Override"}
    assert {name for name in BUTTONS if not name.startswith(OWNERS)} == here


@pytest.mark.parametrize("name", VIRTUAL)
async def test_the_buttons_of_a_virtual_axis(name):
    async with hutch() as h:
        m = h[name]
        start = m.RBV
        await m.put(TWV=0.1, JVEL=0.1)
        for button, offset in (("TWF", 0.1), ("TWR", 0)):
            h.press(f"{name}.{button}")
            await h.rest()
            assert m.RBV == pytest.approx(start + offset, abs=0.01)
        for button, way in (("JOGF", 1), ("JOGR", -1)):
            h.find(f"{name}.{button}").put(1)
            await until(lambda way=way: (m.RBV - start) * way > 0.02)
            h.find(f"{name}.{button}").put(0)
            await h.rest()
            assert abs(m.RBV - start) < 0.3
        for button in ("HOMF", "HOMR"):
            h.press(f"{name}.{button}")
            await h.rest()
            assert "has no home" in m.message
        await m.put(SET=1)
        h.press(f"{name}.SUSE")
        h.press(f"{name}.SYNC")
        assert (m.SET, m.VAL) == (0, m.RBV)
        m.send(VELO=0.1, VAL=start + 0.5)
        await until(lambda: m.RBV > start + 0.05)
        h.press(f"{name}.STOP")
        await h.rest()
        assert m.RBV < start + 0.3
        for pv, texts in ((".SPMG", "Stop Pause Move Go"), ("_able", "Disable Enable")):
            channel = h.find(name + pv)
            for text in texts.split():
                h.press(name + pv, text)
                assert channel.choices[channel.value] == text


@pytest.mark.parametrize("name", INSTRUMENTS)
async def test_an_instruments_one_stop_stops_a_motor_whoever_has_started_it(name):
    async with hutch() as h:
        m = h[h.beamline.instruments[name].config.motors[-1].name]
        start = m.RBV
        m.send(VELO=0.2, RLV=2)
        await until(lambda: m.RBV > start + 0.1)
        assert h.readings(f"instrument_{name}.bob", f"DEMO:{name}:State") == ["Moving"]
        h.press(f"DEMO:{name}:STOP")
        await h.rest()
        assert m.RBV < start + 0.5


async def test_a_positioners_buttons_go_and_teach_and_its_lamp_follows_the_readback():
    async with hutch() as h:
        m = h["smsipc:m5"]
        for place, at in (("Al", 1.5), ("Cu", 3), ("Out", 0)):
            await h.press("DEMO:filter:SELECT", place)
            assert (m.RBV, h.readings("instrument_filter.bob", "DEMO:filter:POSITION")) == (
                at,
                [place],
            )
        await m.put(VAL=0.7)
        await h.rest()
        assert h.readings("instrument_filter.bob", "DEMO:filter:POSITION") == ["Between"]
        await h.press("DEMO:filter:TEACH")  # the last of them
        assert list(h.find("DEMO:filter:PLACES").value) == pytest.approx([0, 1.5, 0.7])


async def test_a_rule_is_overridden_and_enforced():
    async with hutch() as h:
        for text, words in (("Override", "Overridden"), ("Enforce", "Holds")):
            h.press("DEMO:sample_clear:Override", text)
            assert h.readings("rules.bob", "Rule") == [words]


async def test_the_slits_sketch_has_plus_x_to_the_right_and_plus_y_up():
    async with hutch() as h:
        for axis, value in {"X:SIZE": 2, "X:CENTRE": 1, "Y:SIZE": 2, "Y:CENTRE": 1}.items():
            await h[f"slit:{axis}"].put(VAL=value)
        edges = [{"width": 120}, {"x": 177, "width": 63}, {"height": 63}, {"y": 120, "height": 120}]
        assert h.shapes("instrument_slit.bob", "Blade") == edges
        await h["smsipc:m1"].put(VAL=3)
        await h.rest()
        assert h.readings("instrument_slit.bob", "Crossed") == ["X blades crossed", "Y not crossed"]


async def test_the_tables_sketch_tilts_with_the_signs_and_names_the_jack_that_limits():
    async with hutch() as h:
        await h["table:PITCH"].put(VAL=2)
        await h["table:ROLL"].put(VAL=-1)
        pitch, roll = (s["points"] for s in h.shapes("instrument_table.bob", "Top") if s)
        assert pitch[3] < pitch[1] and roll[3] > roll[1]  # the screen's y runs down
        own = (w for w in demo_widgets() if w.file == "instrument_table.bob")
        assert [w.reading(h.find) for w in own if "nearest" in w["tooltip"]] == ["Jack 2", "Jack 1"]


async def test_the_monochromators_beam_turns_by_twice_the_bragg_angle():
    async with hutch() as h:
        (beam,) = h.shapes("instrument_mono.bob", "Beam")
        x0, y0, x1, y1 = beam["points"][2:6]
        assert math.degrees(math.atan2(y0 - y1, x1 - x0)) == pytest.approx(2 * h["optics:m1"].RBV)


async def test_every_formula_has_a_value_and_no_lamp_says_that_the_ioc_is_away():
    async with hutch() as h:
        formulas = {text for w in demo_widgets() for text in w.sources if text.startswith("=")}
        assert all(evaluate(formula, h.find) is not None for formula in formulas)
        lamps = {w["pv_name"]: w for w in demo_widgets() if w.kind == "multi_state_led"}
        assert "No IOC" not in {lamp.reading(h.find) for lamp in lamps.values()}


async def test_the_state_lamp_has_each_states_words_and_is_grey_only_at_rest():
    async with hutch() as h:
        lamp = next(w for w in demo_widgets() if w["name"] == "DEMO:sm32:m1-State")
        for state in State:
            h.find("DEMO:sm32:m1-State").post(state.words)
            assert lamp.reading(h.find) == state.words
            colour = lamp.element.find(f"states/state[label='{state.words}']/color/color")
            shades = [int(colour.get(each)) for each in ("red", "green", "blue")]
            assert (max(shades) - min(shades) < 16) == (state is State.AT_REST)
