"""C escapes, as databases and autosave files have them."""

import re

from drivers.text import decode_bytes

_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{1,2}|[0-7]{1,3}|u[0-9a-fA-F]{4}|.)")
_ESCAPES = re.compile(r"(?:\\(?:x[0-9a-fA-F]{1,2}|[0-7]{1,3}))+|\\(?:u[0-9a-fA-F]{4}|.)")
_CONTROL_ESCAPES = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))


def unescaped(text: str) -> str:
    return _ESCAPES.sub(_unescape, text)


def escaped(text: str) -> str:
    """One printable line with no space at either end, from which `unescaped` gives `text`."""
    ends = (0, len(text) - 1)
    return "".join(
        each.replace("\\", r"\\")
        if each.isprintable() and not (each == " " and at in ends)
        else "".join(rf"\x{byte:02x}" for byte in each.encode(errors="replace"))
        for at, each in enumerate(text)
    )


def _unescape(found: re.Match[str]) -> str:
    codes = _ESCAPE.findall(found[0])
    first = codes[0]
    if first[0] == "u" and len(first) > 1:
        return chr(int(first[1:], 16)).encode(errors="replace").decode()
    if len(first) == 1 and first not in "01234567":
        return _CONTROL_ESCAPES.get(first, str(first))
    data = bytes(int(code[1:], 16) if code[0] == "x" else int(code, 8) % 256 for code in codes)
    return decode_bytes(data).replace("\0", "")
