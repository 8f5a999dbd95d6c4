"""Lays out sections of tiles: left to right, shelf under shelf, and never splitting a section."""

from collections.abc import Sequence
from typing import NamedTuple

from ioc.screens import style, widgets
from ioc.screens.bob import Widget
from ioc.screens.layout import bottom, down
from ioc.screens.style import GAP
from ioc.screens.tiles import SEAM, WIDTH

_HEADING = 22
_PITCH = WIDTH + GAP


class Block(NamedTuple):
    heading: str
    tiles: Sequence[Widget]


def pack(blocks: Sequence[Block], columns: int) -> list[Widget]:
    """The lowest layout, placed from 0, 0; of equals, the one with the shortest columns."""
    depths = {
        bottom(down(0, 0, block.tiles[: n + 1], SEAM))
        for block in blocks
        for n in range(min(len(block.tiles), 16))
    }
    return min((_shelves(blocks, columns, depth) for depth in sorted(depths)), key=bottom)


def _shelves(blocks: Sequence[Block], columns: int, depth: int) -> list[Widget]:
    placed: list[Widget] = []
    column = y = 0
    for block in blocks:
        stacks = _stacks(block.tiles, depth, columns)
        if column + len(stacks) > columns:
            column, y = 0, bottom(placed) + GAP
        x = column * _PITCH
        heading = widgets.label(f" {block.heading}", style.HEADING)
        heading = heading.having(transparent=False, background_color=style.BAND)
        placed.append(heading.at(x, y, len(stacks) * _PITCH - GAP, _HEADING))
        for n, stack in enumerate(stacks):
            placed += down(x + n * _PITCH, y + _HEADING + SEAM, stack, SEAM)
        column += len(stacks)
    return placed


def _stacks(tiles: Sequence[Widget], depth: int, most: int) -> list[list[Widget]]:
    """Columns of at most that depth, or deeper if there would be too many."""
    while True:
        stacks: list[list[Widget]] = []
        room = 0
        for tile in tiles:
            if tile.height > room:
                stacks.append([])
                room = depth
            stacks[-1].append(tile)
            room -= tile.height + SEAM
        if len(stacks) <= most:
            return stacks
        depth += min(tile.height for tile in tiles) + SEAM
