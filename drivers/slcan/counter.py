"""Redefine the counter, which takes an open loop, and so a stage that is free to give."""

from drivers.slcan.board import Board
from drivers.slcan.protocol import Command
from drivers.slcan.transport import Reading

PASSES = 3
FLICKER = 1  # of an encoder that stands on an edge


async def rename(board: Board, before: Reading, position: int) -> int:
    """Call the place that read `before` `position`. Return how far the stage has left it since."""
    owed = position - before.value  # what is still to be added to the counter
    last = await board.confirmed(Command.RP, quick=True)
    steps_per_s = 0.0
    if last.value != before.value:  # has it sprung back, or is it sinking?
        first, last = last, await board.confirmed(Command.RP, quick=True)
        if abs(last.value - first.value) > FLICKER:
            steps_per_s = (last.value - first.value) / (last.time - first.time)
    # A stage that sinks goes on doing so while `sp` is on its way, for as long as the last took.
    delay_s = 0.0
    for _ in range(PASSES):
        count = last.value + owed + round(steps_per_s * delay_s)
        delay_s = await board.write(Command.SP, count) - last.time
        owed += last.value + round(steps_per_s * delay_s) - count
        if abs(owed) <= FLICKER:
            break
        last = await board.confirmed(Command.RP, quick=True)
    return count - position
