"""Run by test_libca in a process of its own, since libca reads its environment only once."""

import asyncio
import ctypes
import json

import aioca
from epicscorelibs.ca import cadef

WAIT = {"timeout": 60}


async def raw_string(name, data_type):
    """aioca never asks for GR_STRING or CTRL_STRING, so let libca say where their value lies."""
    channel = aioca._catools.get_channel(name)
    await channel.wait()
    buffer = ctypes.create_string_buffer(64)
    cadef.libca.ca_array_get(
        ctypes.c_long(data_type), 1, ctypes.c_void_p(channel._as_parameter_), buffer
    )
    cadef.libca.ca_pend_io(ctypes.c_double(60))
    offset = (ctypes.c_ushort * 39).in_dll(cadef.libca, "dbr_value_offset")[data_type]
    return buffer.raw[offset:].partition(b"\0")[0].decode()


async def main():
    seen = {}
    val = await aioca.caget("m", format=aioca.FORMAT_CTRL, **WAIT)
    seen["val"] = [val, val.units, val.precision, val.lower_ctrl_limit, val.upper_disp_limit]
    seen["as text"] = [await raw_string("m", data_type) for data_type in (0, 7, 14, 21, 28)]
    seen["class"] = await aioca.caget("m.RBV", aioca.DBR_CLASS_NAME, **WAIT)
    seen["time"] = (await aioca.caget("m.RBV", format=aioca.FORMAT_TIME, **WAIT)).timestamp
    seen["choices"] = (await aioca.caget("m.SPMG", format=aioca.FORMAT_CTRL, **WAIT)).enums
    seen["writable"] = [(await aioca.cainfo(name, **WAIT)).write for name in ("m", "m.RBV")]

    await aioca.caput("m.DESC$", "5 µm " * 20, aioca.DBR_CHAR_STR, wait=True, **WAIT)
    seen["desc"] = [await aioca.caget(name, **WAIT) for name in ("m.DESC$", "m.DESC")]
    seen["refused"] = [
        (await aioca.caput(name, value, wait=True, throw=False, **WAIT)).errorcode
        for name, value in (("m", ""), ("m.SPMG", "Run"), ("m.SPMG", "1"))
    ]

    events = asyncio.Queue()
    for name in "m.RBV", "m.DMOV", "trace":
        aioca.camonitor(name, events.put_nowait, all_updates=True)
        first = await events.get()
    seen["empty trace"] = len(first)
    await aioca.caput("m", 3, wait=True, **WAIT)
    move = [await events.get() for _ in range(4)]
    seen["move"] = [[each.name, len(each) if each.name == "trace" else each] for each in move]
    print(json.dumps(seen))
    aioca.purge_channel_caches()


asyncio.run(main())
