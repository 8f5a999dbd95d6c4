from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.contract import CommError, Refused
from drivers.slcan import protocol
from drivers.slcan.protocol import BoardError, Command

numbers = st.integers(-(2**31), 2**31 - 1)
can_commands = st.sampled_from([c for c in Command if c < protocol.RS232_ONLY])


def test_lines_of_the_manual():
    assert protocol.encode_line(Command.MA, 1234) == "ma1234"
    assert protocol.encode_line(Command.MA, -10000) == "ma-10000"
    assert protocol.encode_line(Command.SP, 0) == "sp0"
    assert protocol.encode_line(Command.RAD, 5) == "rad5"
    assert protocol.encode_line(Command.SE, 1) == "se1"
    assert protocol.encode_line(Command.RP) == "rp"
    assert protocol.encode_line(Command.PM) == "pm"
    assert protocol.decode_line(Command.PM, b"\r") == 0
    assert protocol.decode_line(Command.RIN, b"85\r") == 85
    assert protocol.decode_line(Command.RP, b"0x000003e8\r") == 1000
    assert protocol.decode_line(Command.RPOSLIMIT, b"0x01FFFFFF\r") == 33554431


def test_frames_of_the_manual():
    assert protocol.encode_frame(Command.PM) == bytes.fromhex("01 00 00000000")
    assert protocol.encode_frame(Command.RP) == bytes.fromhex("08 00 00000000")
    assert protocol.encode_frame(Command.MA, -10000) == bytes.fromhex("06 00 ffffd8f0")
    assert protocol.encode_frame(Command.RPARAMC)[0] == 67
    with pytest.raises(BoardError, match=r"refused pm: .*\(error 1\)"):
        protocol.decode_frame(Command.PM, 0, bytes([1, 129, 0, 0, 0, 0]))
    identity = protocol.decode_frame(Command.ID, 0, bytes([27, 0, 135, 0, 1, 2]))
    assert protocol.decode_identity(identity).endswith("version 135, serial number 258")


def test_units_follow_the_formulas_of_the_manual():
    counts_per_turn = 4 * 512
    assert round(2500 / 60 * counts_per_turn / protocol.STEPS_PER_S) == 5461
    assert round(5000 / 3600 * counts_per_turn / protocol.STEPS_PER_S2, 1) == 11.4


@pytest.mark.parametrize("reply", [b"\r", b"1 2\r", b"1_0\r", b"0x3e8\r", b"99999999999\r", b"-\r"])
def test_a_reply_that_is_no_number_is_garbled(reply):
    with pytest.raises(CommError, match="garbled"):
        protocol.decode_line(Command.RP, reply)


def test_a_number_is_no_acknowledgement():
    with pytest.raises(CommError):
        protocol.decode_line(Command.MA, b"36\r")


@given(numbers, st.sampled_from(["{}\r", "\n {} \r", "{:+}\r"]))
def test_both_number_formats_decode(value, layout):
    assert protocol.decode_line(Command.RP, layout.format(value).encode()) == value
    assert protocol.decode_line(Command.RP, b"0x%08x\r" % (value % 2**32)) == value


@given(can_commands, numbers)
def test_round_trips(command, value):
    assert protocol.decode_frame(command, value, protocol.encode_frame(command, value)) == value
    kept = 0 if command in protocol.WITHOUT_NUMBER else value
    assert protocol.parse_typed(protocol.encode_line(command, value)) == (command, kept)


@given(numbers, st.integers(0, 12), st.binary(max_size=5))
def test_a_reply_ends_at_its_cr_however_it_is_split(value, cut, after):
    reply = b"%d\r" % value
    whole = len(reply) if cut >= len(reply) else None
    assert protocol.line_length((reply + after)[:cut]) == whole


@given(can_commands, st.binary(max_size=12))
def test_noise_gives_a_number_or_a_clean_error(command, noise):
    with suppress(CommError):
        assert -(2**31) <= protocol.decode_line(command, noise) < 2**31
    with suppress(CommError, BoardError):
        assert -(2**31) <= protocol.decode_frame(command, 0, bytes([command]) + noise) < 2**31
        assert len(noise) == 5
    assert protocol.decode_text(noise).replace("\n", "").isprintable()


def test_typed_commands():
    assert protocol.parse_typed(" MA -1 000 ") == (Command.MA, -1000)
    assert protocol.parse_typed("sii 0x100") == (Command.SII, 256)
    for line in ("", "ma", "rp 1", "ma 1.5", "fly", "ma 4294967296"):
        with pytest.raises(Refused):
            protocol.parse_typed(line)
    with pytest.raises(Refused, match="RS232 only"):
        protocol.encode_frame(Command.SOUT, 1)
