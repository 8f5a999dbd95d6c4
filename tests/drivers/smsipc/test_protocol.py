from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.contract import Profile
from drivers.smsipc.protocol import (
    VALUES,
    Answer,
    Codes,
    Frame,
    FrameError,
    Read,
    Status,
    Write,
    choose_codes,
    crc,
    decode,
    decode_status,
    encode,
    ping,
    reply_length,
)

ALL_PRESCALERS = range(1, 8)
addresses = st.integers(0x20, 0xFF)


@st.composite
def replies(draw):
    digits = draw(st.sampled_from([3, 6]))
    value = draw(st.integers(0, 10**digits - 1))
    frame = Frame(draw(addresses), draw(st.sampled_from(Read)), value)
    body = bytes(frame[:2]) + b"%0*d" % (digits, value)
    return frame, b"\x02" + body + crc(body) + b"\x04"


answers = st.sampled_from(Answer).map(lambda answer: (answer, bytes([answer])))


def read_stream(pieces):
    unread, decoded = b"", []
    for piece in pieces:
        unread += piece
        while unread and (length := reply_length(unread)):
            with suppress(FrameError):
                decoded.append(decode(unread[:length]))
            unread = unread[length:]
    assert len(unread) < 13
    return decoded


def test_the_three_frames_of_the_manual():
    assert encode(0x41, Write.START) == bytes.fromhex("02 41 20 32 31 33 04")
    assert encode(0x41, Write.STOP) == b"\x02A!068\x04"
    assert encode(0x41, Write.MOVE_BY, 1000) == b"\x02A.001000100\x04"
    assert decode(b"\x06") is Answer.ACK
    assert ping(0x41) == b"\x02A\x04"


def test_values_have_the_width_that_the_card_expects():
    assert encode(0x40, Write.SPEED, 7)[3:-4] == b"007"
    assert encode(0x40, Write.TARGET, 7)[3:-4] == b"000007"


@pytest.mark.parametrize(
    "request_",
    [
        (0x1F, Write.STOP),
        (0x100, Write.STOP),
        (0x40, 4),
        (0x40, Write.STOP, 1),
        (0x40, Write.SPEED),
        (0x40, Write.SPEED, 0),
        (0x40, Write.RAMP, 31),
        (0x40, Write.MOVE_BY, -1),
        (0x40, Write.MOVE_BY, 1_000_000),
    ],
)
def test_nothing_out_of_range_is_encoded(request_):
    with pytest.raises(ValueError, match=r"address|function"):
        encode(*request_)


@given(addresses, st.sampled_from([*Write, *Read]), st.data())
def test_round_trip(address, function, data):
    values = VALUES.get(function)
    value = data.draw(st.integers(values[0], values[-1])) if values else None
    assert decode(encode(address, function, value)) == (address, function, value)


@given(st.lists(replies() | answers, max_size=5), st.integers(1, 20))
def test_any_split_gives_the_same_replies(messages, size):
    stream = b"".join(data for _, data in messages)
    pieces = [stream[start : start + size] for start in range(0, len(stream), size)]
    assert read_stream(pieces) == [reply for reply, _ in messages]


@given(st.binary(max_size=40), replies())
def test_a_frame_is_found_after_any_noise(noise, reply):
    assert read_stream([noise, reply[1]])[-1] == reply[0]


@given(replies(), replies(), st.integers(0, 9))
def test_a_truncated_frame_is_no_frame(first, second, length):
    assert read_stream([first[1][:length], second[1]]) == [second[0]]


@given(replies())
def test_no_flipped_bit_gives_a_frame(reply):
    data = reply[1]
    for bit in range(8 * len(data)):
        garbled = (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))
        assert not any(isinstance(item, Frame) for item in read_stream([garbled]))


def test_status_words():
    assert decode_status(1536, 65) == Status.AT_MAXIMUM | Status.OVERHEATED
    assert decode_status(0x409D, 65) == Status.MOVING
    assert decode_status(0x20, 63) == decode_status(0x40, 62) == Status.LOW_SWITCH
    assert decode_status(0x60, 62) == Status.LOW_SWITCH | Status.HIGH_SWITCH


def test_the_speed_range_of_the_manual():
    assert round(Codes(3, 1).steps_per_s) == 31
    assert round(Codes(3, 255).steps_per_s) == 7782


@given(st.floats(1.91, 31_128), st.floats(1, 1e9))
def test_a_speed_is_met_within_a_percent_or_the_finest_unit(speed, acceleration):
    codes = choose_codes(Profile(speed, acceleration), ALL_PRESCALERS, 30)
    assert codes.steps_per_s == pytest.approx(speed, rel=0.0101, abs=0.96)
    again = choose_codes(Profile(codes.steps_per_s, codes.steps_per_s2), ALL_PRESCALERS, 30)
    assert (again.steps_per_s, again.steps_per_s2) == (codes.steps_per_s, codes.steps_per_s2)
