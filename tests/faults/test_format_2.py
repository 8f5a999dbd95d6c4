"""Saved state of the second format, with a virtual axis and a taught place, opens whole."""

import sqlite3
from contextlib import closing
from pathlib import Path

from pytest import approx

from ioc.state.keeper import Keeper
from ioc.state.store import Store
from tests.ioc.instruments.hutch import slit

WHEEL = '[instruments.w]\ntype = "positioner"\nmotors = ["a"]\npositions = { Out = 0, In = 2 }\n'


async def test_the_second_format_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "sim.sqlite")) as database:
        database.executescript(Path(__file__).with_name("state_format_2.sql").read_text())
    with closing(Store(tmp_path / "sim.sqlite")) as store:
        assert store.state["a"].binding == "smsipc 0"
        assert store.state["a"].memo or store.state["controller rack"].memo
        async with slit(WHEEL, keeper=Keeper(store)) as (h, size, _, p, _):
            assert (p.RBV, p.SEVR, size.RBV, size.LLM, size.VELO) == approx((0.75, 0, 2.5, 1, 0.5))
            assert h.beamline.instruments["w"].positioner.places == {"Out": (0,), "In": (0.75,)}
