"""The shipped screens against the running demo, over Channel Access."""

import pytest
from caproto import AccessRights, ChannelType

from tests.ca_client import client_of
from tests.opi.phoebus import demo_widgets
from tests.server import serve, wait_until


@pytest.fixture(scope="module")
def client():
    with serve("demo") as ioc, client_of(ioc) as client:
        yield client


@pytest.fixture(scope="module")
def pvs(client):
    names = sorted({name for shown in demo_widgets() for name in shown.pvs})
    found = dict(zip(names, client.pv(names[0]).context.get_pvs(*names), strict=True))
    try:
        wait_until(lambda: all(pv.connected for pv in found.values()))
    except AssertionError:
        pytest.fail(f"not served: {[name for name, pv in found.items() if not pv.connected]}")
    return found


def test_every_pv_connects_and_is_writable_where_a_screen_writes(pvs):
    written = {shown.written for shown in demo_widgets()} - {""}
    assert len(pvs) > len(written) > 500
    assert not [name for name in written if AccessRights.WRITE not in pvs[name].access_rights]


def test_every_widget_suits_the_type_of_its_pv(pvs):
    for shown in demo_widgets():
        if pv := pvs.get(shown["pv_name"]):
            native = pv.channel.native_data_type
            if native == ChannelType.CHAR:
                assert shown["format"] == "6" or shown.kind == "combo", pv.name
            if shown.kind in ("choice", "combo") and not shown["items_from_pv"]:
                assert native == ChannelType.ENUM, pv.name


def test_buttons_work_over_the_wire(client):
    def press(name):
        button = next(shown for shown in demo_widgets() if shown.written == name)
        for value in button.click:
            client.put(name, value, wait=False)

    axis = "DEMO:smsipc:m1"
    client.put(f"{axis}.TWV", 0.01)
    press(f"{axis}.TWF")
    client.until(f"{axis}.RRBV", 10)
    client.put(f"{axis}.JVEL", 0.01)
    client.put(f"{axis}.JOGF", 1, wait=False)
    client.until(f"{axis}.JOGF", 1)
    press("DEMO:allstop")
    client.until(f"{axis}.DMOV", 1)
    assert "allstop" in client.text(f"{axis}-MsgTxt")
    assert client.get("DEMO:Simulated") == 1
