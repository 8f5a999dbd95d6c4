"""Lays out sections of tiles in their order, and never splits a section."""

from collections.abc import Sequence
from typing import NamedTuple

from ioc.screens import style, widgets
from ioc.screens.bob import Widget
from ioc.screens.layout import bottom, down
from ioc.screens.style import GAP
from ioc.screens.tiles import SEAM, WIDTH

_HEADING = 22
_DEEPEST = 16  # tiles
_PITCH = WIDTH + GAP


class Block(NamedTuple):
    heading: str
    tiles: Sequence[Widget]


def pack(blocks: Sequence[Block], columns: int, height: int) -> list[Widget]:
    """Placed from 0, 0: in rows, unless only columns keep it within that height."""
    depths = {
        bottom(down(0, 0, block.tiles[: n + 1], SEAM))
        for block in blocks
        for n in range(min(len(block.tiles), _DEEPEST))
    }
    rows = min((_in_rows(blocks, columns, depth) for depth in sorted(depths)), key=bottom)
    if bottom(rows) <= height:
        return rows
    upright = _in_columns(blocks, columns, height)
    fits = bottom(upright) <= height and max(each.right for each in upright) < columns * _PITCH
    return upright if fits else rows


def _in_rows(blocks: Sequence[Block], columns: int, depth: int) -> list[Widget]:
    placed: list[Widget] = []
    column = y = 0
    for block in blocks:
        stacks = _stacks(block.tiles, depth, columns)
        if column + len(stacks) > columns:
            column, y = 0, bottom(placed) + GAP
        placed += _section(block.heading, stacks, column, y)
        column += len(stacks)
    return placed


def _in_columns(blocks: Sequence[Block], columns: int, height: int) -> list[Widget]:
    placed: list[Widget] = []
    column = y = 0
    for block in blocks:
        stacks = _stacks(block.tiles, height - _HEADING - SEAM, columns)
        if y and (len(stacks) > 1 or bottom(_section("", stacks, column, y)) > height):
            column, y = column + 1, 0
        placed += _section(block.heading, stacks, column, y)
        column, y = column + len(stacks) - 1, placed[-1].bottom + GAP
    return placed


def _section(title: str, stacks: Sequence[Sequence[Widget]], column: int, y: int) -> list[Widget]:
    heading = widgets.label(f" {title}", style.HEADING)
    heading = heading.having(transparent=False, background_color=style.BAND, tooltip=title)
    placed = [heading.at(column * _PITCH, y, len(stacks) * _PITCH - GAP, _HEADING)]
    for n, stack in enumerate(stacks, column):
        placed += down(n * _PITCH, y + _HEADING + SEAM, stack, SEAM)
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
