from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.contract import CommError, Profile
from drivers.smc30 import protocol
from drivers.smc30.protocol import Framing, Shape, quantised, rates_for

framings = st.builds(Framing, st.integers(0, 7), st.booleans())
positions = st.integers(protocol.MIN_POSITION, protocol.MAX_POSITION)
replies = st.sampled_from(["Y", "R", "B", "E1", "E6", "T1000", "VA101001"]) | positions.map(
    "V{:+}".format
)


def framed(text, framing):
    body = text.encode()
    return body + (bytes([sum(body) % 128]) if framing.checksum else b"") + b"\r"


def test_the_manuals_requests():
    assert Framing(1, True).encode("A3") == b"1A3%\r"
    assert Framing(0, False).encode("VT") == b"VT\r"
    assert Framing(7, False).encode("f+100") == b"7f+100\r"


def test_the_manuals_replies():
    decode = Framing(0, False).decode
    assert protocol.number_in(decode(b"T1000\r")) == 1000
    assert protocol.user_inputs_in(decode(b"V25\r")) == [False, True, False]
    assert protocol.user_outputs_in(decode(b"V25\r")) == [True, False, True]
    assert protocol.levels_in(decode(b"VA101001\r")) == [True, False, True, False, False, True]
    assert all(Shape.STATE.fits(decode(reply)) for reply in (b"R\r", b"B\r", b"E5\r"))


@pytest.mark.parametrize(
    ("address", "command", "spelt"),
    [
        (0, "G+119", "G+0119"),
        (0, "+11", "+011"),
        (1, "+1", "+01"),
        (0, "G+118", "G+118"),
        (3, "Z", "Z"),
        (0, "con=1.1", "con=01.1"),
    ],
)
def test_a_leading_zero_keeps_the_checksum_off_cr(address, command, spelt):
    assert Framing(address, True).spell(command) == spelt
    assert Framing(address, False).spell(command) == command


@given(framings, st.sampled_from(["", "G", "f"]), positions)
def test_a_request_with_a_number_has_one_cr_and_keeps_its_value(framing, letter, number):
    frame = framing.encode(f"{letter}{number:+}")
    assert frame.index(b"\r") == len(frame) - 1
    body = frame[: -1 - framing.checksum].decode()
    assert int(body.removeprefix(f"{framing.address or ''}{letter}")) == number
    assert frame == framed(body, framing)


def test_a_reply_whose_checksum_is_cr():
    framing = Framing()
    frame = b"V+19990\r\r"
    assert framing.reply_length(frame[:-1]) is None
    assert framing.reply_length(frame + b"YY\r") == len(frame)
    assert framing.decode(frame) == "V+19990"


@given(framings, st.lists(replies, min_size=1, max_size=4), st.sampled_from([b"", b"\n"]))
def test_replies_survive_any_split(framing, texts, line_feed):
    unread, decoded = b"", []
    for byte in b"".join(framed(text, framing) + line_feed for text in texts):
        unread += bytes([byte])
        if length := framing.reply_length(unread):
            decoded.append(framing.decode(unread[:length]))
            unread = unread[length:]
    assert decoded == texts


@given(replies, st.data())
def test_with_a_checksum_no_flipped_bit_or_truncation_gives_another_reply(text, data):
    framing = Framing()
    frame = bytearray(framed(text, framing))
    assert framing.reply_length(bytes(frame[: data.draw(st.integers(0, len(frame) - 1))])) is None
    frame[data.draw(st.integers(0, len(frame) - 1))] ^= 1 << data.draw(st.integers(0, 6))
    if length := framing.reply_length(bytes(frame)):
        with pytest.raises(CommError):
            framing.decode(bytes(frame[:length]))


@given(framings, st.binary(max_size=20))
def test_noise_gives_a_reply_or_a_clean_error(framing, noise):
    length = framing.reply_length(noise + b"\r\r")
    with suppress(CommError):
        text = framing.decode((noise + b"\r\r")[:length])
        assert text is None or text.isprintable()


def test_a_character_with_bad_parity_arrives_as_nul_and_is_refused():
    with pytest.raises(CommError, match="garbled"):
        Framing(0, False).decode(b"V+1\x000\r")


def test_a_reply_with_another_address_is_not_ours():
    assert Framing(2, False).decode(b"2Y\r") == "Y"
    assert Framing(2, False).decode(b"3Y\r") is None


@pytest.mark.parametrize("reply", ["V-12", "V-0000012", "V -12", "V-     12"])
def test_positions_padded_or_not(reply):
    assert Shape.POSITION.fits(reply)
    assert protocol.number_in(reply) == -12


@pytest.mark.parametrize("reply", ["V2.50", "V2,50", "A125", "VA1=2.5V"])
def test_analogue_readings_in_volts_or_counts(reply):
    assert Shape.NUMBER.fits(reply)
    assert protocol.volts_in(reply) == pytest.approx(2.5)


@given(framings, st.floats(0, 20_000), st.floats(1e-3, 1e9), st.floats(0, 20_000))
def test_rates_can_be_sent_keep_the_marker_and_are_a_fixed_point(framing, top, slope, start):
    profile = Profile(top, slope, start)
    rates = rates_for(profile, framing)
    assert 16 <= rates.start <= 2000
    assert rates.start % 2 == 1
    assert 16 <= rates.top <= 15_000
    assert rates.ramp_steps is None or (1 <= rates.ramp_steps <= 10_000 and rates.ramp_steps != 100)
    assert framing.fits(f"T{rates.top}", 5)
    assert framing.fits(f"S{rates.start}", 4)
    assert rates_for(quantised(profile, framing), framing) == rates
