import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.sm32 import protocol
from drivers.sm32.commissioning import describe, parse_line
from drivers.sm32.protocol import Command, SwitchMode

int32 = st.integers(-(2**31), 2**31 - 1)


@pytest.mark.parametrize(
    ("channel", "command", "value", "offsets", "data"),
    [
        (0, Command.POWER, 1, [4, 5, 6, 7, 2], "01 00 00 00 06"),
        (0, Command.WATCHDOG, 2000, [4, 5, 6, 7, 2], "d0 07 00 00 12"),
        (1, Command.GO_HOME, -1000, [12, 13, 14, 15, 10], "18 fc ff ff 0f"),
        (1, Command.STEP_WIDTH, -64, [12, 13, 14, 15, 10], "c0 ff ff ff 11"),
        (2, Command.RESET, protocol.RESET_KEY, [20, 21, 22, 23, 18], "4e 61 bc 00 13"),
        (2, Command.STORE_CFG, protocol.STORE_KEY, [20, 21, 22, 23, 18], "b1 7f 39 05 20"),
    ],
)
def test_the_manuals_writes(channel, command, value, offsets, data):
    expected = list(zip(offsets, bytes.fromhex(data), strict=True))
    assert protocol.encode_write(channel, command, value) == expected


@given(st.integers(0, 2), st.sampled_from(Command), int32)
def test_a_value_survives_the_ports(channel, command, value):
    ports = dict(protocol.encode_write(channel, command, value))
    assert protocol.decode_value(ports[o] for o in protocol.data_ports(channel)) == value
    assert all(offset // 8 == channel for offset in ports)


@pytest.mark.parametrize("value", [2**31, -(2**31) - 1])
def test_a_value_never_wraps(value):
    with pytest.raises(ValueError, match="32 bits"):
        protocol.encode_write(0, Command.GO, value)


def test_the_manuals_switch_mode():
    mode = SwitchMode.parse("21")
    assert (mode.switch(1), mode.switch(-1), str(mode)) == (2, 1, "low1_high2")
    assert [mode.active(1, levels, False) for levels in range(4)] == [True, True, False, False]
    assert [mode.active(-1, levels, True) for levels in range(4)] == [False, True, False, True]
    assert not SwitchMode(20).active(-1, 0, False)


@given(st.integers(0, 121))
def test_switch_modes_pass_through(value):
    assert SwitchMode.parse(str(SwitchMode(value))).value == value


@pytest.mark.parametrize("text", ["", "122", "-1", "both", "²"])
def test_bad_switch_modes(text):
    with pytest.raises(ValueError, match="low1_high2"):
        SwitchMode.parse(text)


def test_words():
    assert protocol.LASTING == 0xF0
    assert protocol.describe_version(1000) == "1.000"
    assert describe(Command.STATE, 8) == "mcState = 8 (homing)"
    assert describe(Command.POS_MODE, 0) == "mcPosMode = 0 (unknown)"
    assert describe(Command.ERROR, 0x42) == (
        "mcError = 66 (overcurrent on channel 1; the watchdog halted the motors)"
    )


@pytest.mark.parametrize(
    ("line", "parsed"),
    [
        ("mcPosition", (0, Command.POSITION, None)),
        ("3 mcPosMode mmPos", (2, Command.POS_MODE, 3)),
        (" 2  gohome  -1000 ", (1, Command.GO_HOME, -1000)),
        ("mcSysWatchdog 2000", (0, Command.WATCHDOG, 2000)),
        ("break", (0, Command.BREAK, 0)),
    ],
)
def test_console_lines(line, parsed):
    assert parse_line(line) == parsed


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("0 mcGo 1", "MOTOR 1..3"),
        ("2", "MOTOR 1..3"),
        ("mcFly", "the commands are"),
        ("mcReset", "needs a value"),
        ("mcState 1", "only be read"),
        ("mcGo 1.5", "whole number"),
        ("mcGo 9999999999", "32 bits"),
    ],
)
def test_bad_console_lines(line, why):
    with pytest.raises(ValueError, match=why):
        parse_line(line)


@given(st.lists(st.sampled_from("0 1 ² -5 1e3 go mc mcF state break mmRel µ".split()), max_size=4))
def test_any_line_gives_a_command_or_a_clean_error(words):
    try:
        channel, command, value = parse_line(" ".join(words))
    except ValueError as error:
        assert str(error)
    else:
        assert 0 <= channel < 3
        assert protocol.encode_write(channel, command, value or 0)
