import os
from pathlib import Path

import pytest

from drivers.text import TextError, read_text

TEXT = 'EGU = "µm"\n\tDESC = "90° \u2013 €"\n'


def read(data, **options):
    Path("f").write_bytes(data)
    return read_text(Path("f"), **options)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(encoding, line_end):
    assert read(TEXT.replace("\n", line_end).encode(encoding)) == TEXT


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"", ""),
        (b"\xfe\xff\0a", "a"),
        (b"\xc2\xb5m \xb5m", "µm µm"),
        (b"\xef\xbb\xbfa\n\xef\xbb\xbfb", "a\nb"),
        (b"a\r\n\x1a", "a\n"),
        ("Größe ±5° °°°°".encode("latin-1"), "Größe ±5° °°°°"),
        (b"a # \xd9\xe5\xeb\xfc", "a # Ùåëü"),
    ],
)
def test_odd_but_clear_files(data, text):
    assert read(data) == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"one\ntwo\0\0\0\0", "f:2: not a text file"),
        (b"\0" * 100, "f:1: not a text file"),
        (b"PK\x03\x04" + bytes(range(256)), "f:1: not a text file"),
        ("abc".encode("utf-16")[:-1], "f: not valid UTF-16"),
        (b"\nDESC = \xd9\xe5\xeb\xfc", "f:2: the text is neither UTF-8 nor Latin-1"),
        (b"x" * 1001, "f: larger than the limit of 1,000 bytes"),
    ],
)
def test_what_is_not_text_is_refused(data, message):
    with pytest.raises(TextError, match=message):
        read(data, max_bytes=1000)


def test_only_regular_files_are_opened():
    os.mkfifo("pipe")
    for name, cause in (("pipe", "not a regular file"), (".", "a folder"), ("no", "No such file")):
        with pytest.raises(TextError, match=cause):
            read_text(Path(name))
