"""Text that a user chose, made fit for a log or a message."""

import unicodedata

# Controls, invisible formatting, halves of a character, and the ends of lines and paragraphs.
_ESCAPED = frozenset(("Cc", "Cf", "Cs", "Zl", "Zp"))


def printable(text: str) -> str:
    """One line that a terminal shows and does not obey. µ, ° and the like stay as they are."""
    if text.isprintable():
        return text
    return "".join(
        each.encode("unicode_escape").decode() if unicodedata.category(each) in _ESCAPED else each
        for each in text
    )


def cut(text: str, size: int) -> str:
    """As many whole characters as fit in `size` bytes."""
    return text.encode()[:size].decode(errors="ignore")


def from_c_string(data: bytes) -> str:
    """Older clients send µ and ° in Latin-1."""
    data = data.partition(b"\0")[0]
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
