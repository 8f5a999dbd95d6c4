"""The look: grey on one grid, with colour only for motion, warning and alarm."""

import math

from ioc.screens.bob import Colour, Font

PAGE = Colour(220, 223, 227)
CARD = Colour(245, 246, 247)
BAND = Colour(203, 208, 214)
FIELD = Colour(255, 255, 255)
BUTTON = Colour(222, 225, 229)
UNLIT = Colour(230, 232, 235)
LINE = Colour(205, 209, 214)
PRESSED = Colour(160, 167, 176)
MUTED = Colour(92, 99, 108)
INK = Colour(28, 32, 37)
CLEAR = Colour(0, 0, 0, alpha=0)

MOTION = Colour(20, 100, 195)
PALE_MOTION = Colour(130, 185, 250)  # under text that stays black
WARNING = Colour(255, 193, 70)
PALE_WARNING = Colour(250, 233, 196)
ALARM = Colour(200, 36, 36)
INVALID = Colour(170, 30, 170)  # Phoebus's own borders use magenta for a value in doubt

TINY = Font(11)
SMALL = Font(12)
TEXT = Font(13)
STRONG = Font(13, bold=True)
HEADING = Font(14, bold=True)
READBACK = Font(16, bold=True)
TITLE = Font(20, bold=True)

GAP = 8
TIGHT = 4
CONTROL = 24  # the height of a control
PITCH = CONTROL + TIGHT

# Upper bounds of Liberation Sans's advances, in ems. Any other character takes a whole em.
_ADVANCES = {
    character: ems
    for characters, ems in (
        (" !'(),-./:;I[\\]`fijlrt{|}\"²", 0.34),
        ("#$*+0123456789<=>?JL^_abcdeghknopqsuvxyz~", 0.57),
        ("&ABCDEFGHKNOPQRSTUVXYZw", 0.74),
    )
    for character in characters
}
_BOLD = 1.07


def text_width(text: str, font: Font) -> int:
    """The room that text needs, rounded up to the grid: Phoebus cuts what does not fit."""
    ems = sum(_ADVANCES.get(character, 1) for character in text) * (_BOLD if font.bold else 1)
    return TIGHT * math.ceil(ems * font.size / TIGHT)
