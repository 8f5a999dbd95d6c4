"""One board on a CAN bus.

A frame cannot be garbled, but a reply names only its command. So replies are in doubt for a while
after a request for the same command has gone unanswered.
"""

import math

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.can_bus import CanBus, Frame
from drivers.slcan import protocol
from drivers.slcan.protocol import BoardError, Command
from drivers.slcan.transport import DOUBT_FOR_S, VOTES_IN_DOUBT, Reading, Transport

EXCHANGE_BITS = 2 * 135  # two six-byte frames with long identifiers and the most stuffing
# rp comes last: were its code a relative move after all, that would show as a refusal or a 0.
REPORTED = "id ss rsyscon rv ra rcv rca pe rpel rtp rpwm rparamc rp".upper().split()


class CanTransport(Transport):
    link: CanBus

    def __init__(
        self, link: CanBus, input_id: int, output_id: int, extended: bool, timeout_s: float
    ) -> None:
        self.link = link
        self._input_id, self._output_id, self._extended = input_id, output_id, extended
        self._timeout_s = timeout_s + EXCHANGE_BITS / link.address.bitrate
        self._unanswered_at: dict[Command, float] = {}
        self._other_board_wanted = False

    async def ask(self, command: Command, value: int = 0, *, repeatable: bool = True) -> Reading:
        reply, time = await self._transact(command, value, repeatable)
        return Reading(protocol.decode_frame(command, value, reply), time)

    def votes(self, command: Command) -> int:
        in_doubt = now() < self._unanswered_at.get(command, -math.inf) + DOUBT_FOR_S
        return VOTES_IN_DOUBT if in_doubt else 1

    def acknowledgements(self, command: Command) -> int:
        return self.votes(command)

    async def identify(self) -> str:
        return protocol.decode_identity((await self.ask(Command.ID)).value)

    async def console(self, line: str) -> str:
        # What follows an `se` is meant for another board, so it must not reach this one.
        self._other_board_wanted |= "".join(line.lower().split()).startswith(Command.SE.mnemonic)
        if self._other_board_wanted:
            raise Refused(
                "se works over RS232 only, so nothing more is sent; "
                "start again with the other board's input_id and output_id"
            )
        command, value = protocol.parse_typed(line)
        try:
            reply = await self.ask(command, value, repeatable=False)
        except BoardError as refusal:
            return str(refusal)
        if command is Command.ID:
            return protocol.decode_identity(reply.value)
        return str(reply.value) if command in protocol.READS else "done"

    async def report(self) -> list[tuple[str, str]]:
        answers = []
        for command in (Command[name] for name in REPORTED):
            try:
                answer = (await self._transact(command, 0, True))[0].hex(" ")
            except LinkDown:
                raise
            except CommError:
                answer = "no reply"
            answers.append((f"{command.mnemonic} (code {command.value})", answer))
        return answers

    async def _transact(
        self, command: Command, value: int, repeatable: bool
    ) -> tuple[bytes, float]:
        request = Frame(self._input_id, protocol.encode_frame(command, value), self._extended)

        def is_reply(frame: Frame) -> bool:
            ours = frame.id == self._output_id and frame.extended == self._extended
            return ours and protocol.answers(command, frame.data)

        async def exchange() -> tuple[bytes, float]:
            sent_at = now()
            self.link.send(request)
            try:
                reply = await self.link.receive(is_reply, self._timeout_s)
            except CommError:
                self._unanswered_at[command] = now()
                raise
            return reply.data, (sent_at + now()) / 2

        meaning = protocol.encode_line(command, value)
        return await self.link.transact(exchange, meaning, repeatable=repeatable)
