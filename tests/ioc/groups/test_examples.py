"""caproto's example groups must show a client the same here as on caproto's own server."""

import asyncio
import importlib
import random
import tomllib

import pytest
from caproto.ioc_examples.records import RecordMockingIOC

from ioc.ca.client import Client
from ioc.channels.errors import PutRefused
from tests.ioc.groups.hosts import caprotos, ours, site, visit

LIMITS = "lower_disp upper_disp lower_ctrl upper_ctrl lower_alarm upper_alarm lower_warning".split()
ABOUT = ("status", "severity", "units", "precision", "enum_strings", "upper_warning_limit")


async def described(visitor, name):
    pv, reply = await visitor.open(name), await visitor.read(name, form=4)
    keys = (*ABOUT, *(f"{limit}_limit" for limit in LIMITS))
    about = {key: getattr(reply.metadata, key, None) for key in keys}
    # caproto has no element for an empty character, such as DISP. A C IOC has 0, and so have we.
    data = list(reply.data) or [0] * (pv.count == 1)
    # Nor does it leave room for the NUL of a string.
    data = [each[:39] if isinstance(each, bytes) else each for each in data]
    return name, pv.data_type, pv.count, pv.rights, data, about


def on_both(target, play, args="{}"):
    module, _, name = f"caproto.ioc_examples.{target}".partition(":")
    group = getattr(importlib.import_module(module), name)(
        prefix="P:g:", **tomllib.loads(f"args = {args}")["args"]
    )
    names = [name.removeprefix("P:g:") for name in group.pvdb]
    fields = [
        f"{name}.{field}"
        for name, data in zip(names, group.pvdb.values(), strict=True)
        for field in data.fields
    ]

    async def story(host):
        random.seed(1)
        async with host as rig:
            return await play(await visit(rig), names, fields)

    # Each in a loop of its own: caproto closes its sockets behind the loop's back.
    reference = asyncio.run(story(caprotos(group)))
    here = asyncio.run(story(ours(site(target=f"{module}:{name}", args=args))))
    assert here == reference
    return here


# The worker's thread is left waiting on a queue when its loop ends.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    ("target", "args", "puts"),
    [
        ("simple:SimpleIOC", "{}", [("A", 5), ("B", "2.5"), ("C", [4, 5])]),
        ("simple_with_type_hints:SimpleIOC", "{}", []),
        ("enums:EnumIOC", "{}", [("bo", 0), ("mbbi", "four"), ("bi", "c"), ("bo.ZNAM", "Shut")]),
        ("macros:MacroifiedNames", '{ macros = { beamline = "b", suffix = "s" } }', []),
        ("skip_write:SkipWriteIOC", "{}", "every PV"),
        ("setpoint_rbv_pair:Group", "{}", "every PV"),
        ("scalars_and_arrays:ArrayIOC", "{}", "every PV"),
        ("subgroups:MyPVGroup", "{}", []),
        ("rpc_function:MyPVGroup", "{}", [("get_random:low", 7), ("get_random:Process", 1)]),
        ("pathological.reading_counter:ReadingCounter", "{}", []),
        ("worker_thread_pc:WorkerThreadIOC", "{}", [("request", 0)]),
        (
            "records:RecordMockingIOC",
            "{}",
            [
                *(("A.RVAL", 3), ("B.RVAL", 4), ("B", 1), ("C", 1.5), ("C", 2.5), ("C", 3.5)),
                *(("C.EGU", "um"), ("C.PREC", 1), ("C.HOPR", 9), ("E", "new"), ("E.DESC", "x")),
            ],
        ),
    ],
)
def test_values_properties_alarms_and_refusals(target, args, puts):
    async def play(visitor, names, fields):
        story = [await described(visitor, name) for name in names + fields]
        for name, value in [(name, 1) for name in names] if puts == "every PV" else puts:
            story.append((name, value, await visitor.put(name, value) is None))
            story += [await described(visitor, each) for each in (name, *names)]
        return story

    assert on_both(target, play, args)


def test_a_motor_record_moves_and_its_fields_post():
    async def play(visitor, *_):
        done, readback = await visitor.monitor("mtr1.DMOV"), await visitor.monitor("mtr1.RBV")
        await visitor.hear(lambda: done[-1] == 1)  # its start-up hook has run
        await visitor.put("mtr1", 0.3)
        await visitor.hear(lambda: 0 in done[1:] and done[-1] == 1 and readback[-1] > 0.29)
        return [round(value, 6) for value in dict.fromkeys(readback)]

    assert on_both("fake_motor_record:FakeMotorIOC", play) == [0, 0.15, 0.3]


def test_a_field_is_scanned():
    async def play(visitor, *_):
        readback = await visitor.monitor("motor1.RBV")
        await visitor.put("motor1", 5)
        await visitor.hear(lambda: readback[-1] >= 5)
        return round(readback[-1], 1)

    assert on_both("records_subclass:RecordMockingIOC", play) == 5


def test_the_scan_field_sets_the_rate():
    async def play(visitor, *_):
        elapsed = await visitor.monitor("scanned")
        await visitor.put("scanned.SCAN", ".1 second")
        await visitor.hear(lambda: 0 < elapsed[-1] < 0.9)
        return await described(visitor, "scanned.SCAN")

    on_both("scan_rate:ScanRateIOC", play)


@pytest.mark.realtime
async def test_hooks_run_in_caprotos_order(caplog):
    async with ours(
        site(target="caproto.ioc_examples.startup_and_shutdown_hooks:StartupAndShutdown")
    ) as rig:
        assert await (await visit(rig)).get("thing") == 2
    assert [text[0] for text in caplog.messages if text[0].isdigit()] == ["1", "2", "3"]


@pytest.mark.realtime
async def test_our_client_hears_the_refusal_that_caprotos_server_sends_with_no_reply():
    client = Client(loopback_only=True)
    async with caprotos(RecordMockingIOC(prefix="P:")):
        await client.put("P:C", 1.5, True, 60)
        reading = await client.get("P:C", 60)
        assert (reading.value, reading.severity) == (1.5, 1)
        assert (await client.get("P:C.SCAN", 60)).text == "Passive"
        with pytest.raises(PutRefused, match=r"P:B: .*Invalid value!"):
            await client.put("P:B", 1, True, 60)
        await client.close()
