"""Read a text file however it was saved. Every file that a user supplies is decoded here."""

import codecs
import re
import stat
from pathlib import Path

MAX_BYTES = 64 * 2**20

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_DOS_END_OF_FILE = "\x1a"
# A byte that is not UTF-8 is decoded to a surrogate, and then looked up in Windows-1252. That
# agrees with Latin-1 on every printable character.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_NON_ASCII_WORD = re.compile(r"[^\x00-\x7f]{4,}")


class TextError(Exception):
    """A file cannot be read as text."""

    def __init__(self, path: Path, cause: str, line: int | None = None) -> None:
        super().__init__(f"{path}:{line}: {cause}" if line else f"{path}: {cause}")
        self.path, self.cause, self.line = path, cause, line


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Return the text of a file, with no byte-order mark and with "\\n" for every line end."""
    text = _decode(path, _read_bytes(path, max_bytes))
    # Files that were joined with `cat` have marks in the middle too.
    text = text.replace("\ufeff", "").rstrip(_DOS_END_OF_FILE)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        cause = f"not a text file: it holds the control character {ord(control[0]):#04x}"
        raise TextError(path, cause, line)
    if _STRAY_BYTE.search(text):
        _refuse_other_code_pages(path, text)
        return text.translate(_STRAY_BYTES)
    return text


def decode_bytes(data: bytes) -> str:
    """Read bytes as UTF-8, and those that are not UTF-8 as Windows-1252."""
    return data.decode(errors="surrogateescape").translate(_STRAY_BYTES)


def _refuse_other_code_pages(path: Path, text: str) -> None:
    """Western text has an odd accent here and there. Whole words of them are another script."""
    for number, line in enumerate(text.split("\n"), 1):
        words = _NON_ASCII_WORD.findall(line.partition("#")[0])
        if any(len(set(word)) > 2 and _STRAY_BYTE.search(word) for word in words):
            cause = "the text is neither UTF-8 nor Latin-1: save the file as UTF-8"
            raise TextError(path, cause, number)


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise TextError(path, "a folder, not a file")
        # Opening a pipe or a serial port could block for ever.
        if not stat.S_ISREG(status.st_mode):
            raise TextError(path, "not a regular file")
        if status.st_size > max_bytes:
            raise TextError(path, f"larger than the limit of {max_bytes:,} bytes")
        with path.open("rb") as file:
            return file.read(max_bytes)
    except OSError as error:
        raise TextError(path, f"cannot be read: {error.strerror or error}") from None
    except ValueError:
        raise TextError(path, "not a possible file name") from None


def _decode(path: Path, data: bytes) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            cause = f"not valid {encoding.upper()} at byte {error.start}: {error.reason}"
            raise TextError(path, cause) from None
    # Byte by byte, since a file that several people have edited may mix two encodings.
    return data.decode(errors="surrogateescape")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
