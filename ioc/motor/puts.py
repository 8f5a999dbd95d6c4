"""Whether a client's put is taken, when it acts, and which part of the record it goes to."""

import asyncio
import logging
from collections.abc import Callable, Collection, Iterable
from functools import partial
from weakref import WeakSet

from ioc.channels.sender import Client, Put, Sender
from ioc.motor import coordinates, settings
from ioc.motor.changes import Changes
from ioc.motor.fields import BUTTONS, FIELDS, JOGS, FieldValue, Spmg
from ioc.motor.motion import Motion
from ioc.motor.outcomes import Completion, Outcomes
from ioc.motor.parts import Part, State
from ioc.motor.requests import POSITIONS, TARGETS, Request, Requests
from ioc.motor.settings import MODE_BUTTONS, PutError
from ioc.motor.steps import Cause, Phase, Shortfall
from ioc.motor.turns import Purpose, QueueFull, Turn, Turns

log = logging.getLogger("motorioc")

# These show what was written, and then 0 again.
MOMENTARY = frozenset(("STOP", "RLV", "TWF", "TWR", "SYNC", "PROC", *MODE_BUTTONS))

_CLOSED = "the IOC is shutting down"
_DISP = "puts are disabled by DISP"


class Puts(Part):
    def __init__(self, state: State, motion: Motion) -> None:
        super().__init__(state)
        self._motion = motion
        self.on_stop: list[Callable[[str, Client | None], None]] = []
        self._closed = False
        self._acts: dict[str, tuple[Callable[[str], Completion], ...]] = {}
        self._outcomes = Outcomes(state, motion)
        self.requests = Requests(state, motion, self._outcomes)
        self._changes = Changes(state, motion, self.stop_if_busy)
        self._turns = Turns(state.values.name, self._outcomes)
        self._chose_set: WeakSet[Client] = WeakSet()
        motion.when_finished(self._finished)

    def on_put(self, fields: Iterable[str], act: Callable[[str], Completion]) -> None:
        for field in fields:
            self._acts[field] = (*self._acts.get(field, ()), act)

    def close(self) -> None:
        self._closed = True
        if self._motion.phase is not Phase.IDLE and not self._motion.only_follows:
            self.stop("the IOC shutting down")

    def put(self, field: str, value: object, put: Put) -> Completion:
        self._health.complaint = ""
        try:
            parsed = self._checked(field, value, put.sender.client)
        except ValueError as error:
            raise self.refuse(field, value, put, str(error)) from None
        try:
            if _is_request(field, parsed):
                return self._submit_request(field, float(parsed), put)
            return self._submit_setting(field, parsed, put)
        except QueueFull as error:
            raise self.refuse(field, value, put, str(error)) from None

    def set_position(self, user: float, put: Put) -> Completion:
        """What SET=1, VAL and SET=0 would do, as one put that can never be taken for a move."""
        values = self._values
        bars = {
            _CLOSED: self._closed,
            _DISP: values.puts_disabled,
            "IGSET forbids setting the position": values.set_ignored,
            "the axis is moving": self._motion.may_move,
        }
        if reason := next((reason for reason, barred in bars.items() if barred), ""):
            raise self.complain("SetPosition", reason)
        self._health.complaint = ""
        frozen = self._expected_by(put.sender.client).get("FOFF", values.offset_frozen)
        act = partial(self._request, Request("VAL", user, put, True, bool(frozen), 0, True))
        try:
            return self._turns.submit(self._turn("VAL", user, put, Purpose.CALIBRATION, act))
        except QueueFull as error:
            raise self.complain("SetPosition", str(error)) from None

    def complain(self, what: str, reason: str) -> PutError:
        error = self._health.complain(what, reason)
        self._poster.publish()
        return error

    def refuse(self, field: str, value: object, put: Put, reason: str) -> PutError:
        self._values.repost(field)  # so that a screen drops what was typed into it
        if _is_request(field, value):
            return self._outcomes.refuse(field, reason, put)
        return self.complain(field, reason)

    def make_way(self, sender: Sender, written: asyncio.Future[None]) -> asyncio.Future[None]:
        reached: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def act() -> Completion:
            reached.set_result(None)
            return written

        try:
            self._turns.submit(Turn("", "", Put(False, sender), Purpose.SETTING, act))
        except QueueFull as error:
            reached.set_exception(error)
        return reached

    def supersede(self, client: Client, fields: Collection[str]) -> None:
        """It is setting these by another PV, at once. Its earlier puts must not undo that."""
        self._turns.drop(lambda turn: turn.client is client and turn.field in fields)

    def stop(self, why: str, by: Client | None = None) -> None:
        for callback in self.on_stop:
            callback(why, by)
        recalled = by is not None and self._outcomes.recall(by)
        self._drop_motion(why, by)
        self._motion.halt(why, Cause.RECALLED if recalled else Cause.HALTED)
        self._turns.advance()
        self._poster.publish()

    def _checked(self, field: str, value: object, client: Client) -> FieldValue:
        if self._closed:
            raise PutError(_CLOSED)
        if not FIELDS[field].writable:
            raise PutError("it is read-only")
        parsed = FIELDS[field].parse(value)
        if isinstance(parsed, str) and parsed != value:
            size = len(str(value).encode())
            raise PutError(f"the text has {size} bytes, and at most {FIELDS[field].length} fit")
        disabled = self._expected_by(client).get("DISP", self._values.puts_disabled)
        if disabled and field != "DISP" and not _stops(field, parsed):
            raise PutError(_DISP)
        return parsed

    def _expected_by(self, client: Client) -> dict[str, FieldValue]:
        """The fields that this client has written, but whose puts have yet to act."""
        held = self._turns.sent_by(client)
        return dict(MODE_BUTTONS.get(turn.field, (turn.field, turn.value)) for turn in held)

    def _submit_request(self, field: str, value: float, put: Put) -> Completion:
        values, client = self._values, put.sender.client
        expected = self._expected_by(client)
        set_mode, ignored, frozen, tweak = (
            float(expected.get(name, values[name])) for name in ("SET", "IGSET", "FOFF", "TWV")
        )
        calibrating = bool(set_mode and not ignored) and field in TARGETS
        chose_set = client in self._chose_set
        request = Request(field, value, put, calibrating, bool(frozen), tweak, chose_set)
        purpose = Purpose.CALIBRATION if calibrating else Purpose.MOTION
        turn = self._turn(field, value, put, purpose, partial(self._request, request))
        # What is barred now is refused now: by its turn another client might have lifted the bar.
        barred = values.disabled and expected.keys().isdisjoint(("DISA", "DISV", "SDIS"))
        if not calibrating:
            barred |= values.go_mode == Spmg.STOP and "SPMG" not in expected
            barred |= self._health.lacks_power and "CNEN" not in expected
        return turn.act() if barred else self._turns.submit(turn)

    def _submit_setting(self, field: str, value: FieldValue, put: Put) -> Completion:
        client = put.sender.client
        mode, choice = MODE_BUTTONS.get(field, (field, value))
        if mode == "SET" and choice:
            self._chose_set.add(client)
        elif mode == "SET":
            self._chose_set.clear()
        act = partial(self._set, field, value, put)
        turn = self._turn(field, value, put, Purpose.SETTING, act)
        urgent = self._is_urgent(field, value, client)
        return self._turns.overtake(turn) if urgent else self._turns.submit(turn)

    def _is_urgent(self, field: str, value: FieldValue, client: Client) -> bool:
        if field == "SPMG" and value not in (Spmg.STOP, Spmg.PAUSE):
            # Its own put-callback may be queued behind the very move that this sets going again.
            return any(t.is_request and t.put.waits for t in self._turns.sent_by(client))
        values = self._values
        bars = {"CNEN": 0, "DISA": values.disable_value, "DISV": values.disable_input}
        return _stops(field, value) or field == "SPMG" or bars.get(field) == value

    def _turn(
        self,
        field: str,
        value: FieldValue,
        put: Put,
        purpose: Purpose,
        do: Callable[[], Completion],
    ) -> Turn:
        def act() -> Completion:
            values = self._values
            values.repost(field)  # first: ophyd takes its limits from the last event on VAL
            if field in MOMENTARY:
                values[field] = value
            try:
                return do()
            finally:
                self._poster.publish()
                if field in MOMENTARY:
                    values[field] = 0
                    self._poster.publish()

        return Turn(field, value, put, purpose, act)

    def _request(self, request: Request) -> Completion:
        # Either may have come about while it waited for its turn.
        if self._closed or self._values.puts_disabled:
            reason = _CLOSED if self._closed else _DISP
            raise self._outcomes.refuse(request.field, reason, request.put)
        return self.requests.apply(request)

    def _set(self, field: str, value: FieldValue, put: Put) -> Completion:
        if field in JOGS:
            self._turns.drop(lambda turn: turn.field == field)
            self.requests.release(field)
        elif field == "STOP":
            if value:
                self.stop("STOP", put.sender.client)
        elif field == "SPMG":
            self._set_go_mode(Spmg(int(value)), put.sender.client)
        elif field == "SYNC":
            if value and self._motion.phase is Phase.IDLE:
                coordinates.sync_target(self._values)
                return self._act(field)
        elif field not in (*TARGETS, *BUTTONS):
            target = self._values.target
            try:
                self._changes.apply(field, value)
            except PutError as error:
                raise self._health.complain(field, str(error)) from None
            if self._motion.is_move and self._values.target != target:
                self._outcomes.displace(field, put.sender.client)
            if not self._values.calibrating:
                self.requests.leave_set_mode()
            if field in settings.RESOLUTION and self._motion.redefining:
                return self._outcomes.completion_for(put)
            return self._act(field)
        return None

    def _act(self, field: str) -> Completion:
        completions = [act(field) for act in self._acts.get(field, ())]
        return next(filter(None, completions), None)

    def _finished(self, shortfall: Shortfall | None) -> None:
        # A stop has dropped the queued motion itself; what is there now was asked for afterwards.
        if shortfall and shortfall.cause not in (Cause.HALTED, Cause.RECALLED):
            for turn in self._turns.drop(lambda turn: turn.is_request):
                log.warning("%s: dropped the queued %s", self._values.name, turn)
                self._outcomes.let_down(turn.put)
        self._outcomes.finish(shortfall)
        self._turns.advance()

    def _drop_motion(self, why: str, by: Client | None = None) -> None:
        for turn in self._turns.drop(lambda turn: turn.purpose is Purpose.MOTION):
            shortfall = Shortfall(Cause.HALTED, f"Stopped by {why} before the queued {turn} began")
            if turn.client is by:
                log.warning("%s: %s", self._values.name, shortfall)
            else:
                self._outcomes.decline(turn.put, shortfall, pulse=False)

    def _set_go_mode(self, mode: Spmg, client: Client) -> None:
        motion = self._motion
        self._values.go_mode = self._values["LSPG"] = mode
        if mode is Spmg.STOP:
            self.stop("SPMG", client)
        elif mode is not Spmg.PAUSE:
            motion.resume()
        elif motion.is_move:
            motion.move()
        elif motion.may_move:
            self.stop("SPMG")

    def stop_if_busy(self, why: str) -> None:
        if self._motion.phase is not Phase.IDLE and not self._motion.only_follows:
            self.stop(why)
        else:
            self._drop_motion(why)
            self._turns.advance()


def _is_request(field: str, value: object) -> bool:
    """`value` may be one that was refused. A button that comes back up asks for nothing."""
    return field in POSITIONS or (field in (*TARGETS, *BUTTONS) and value not in (0, "0"))


def _stops(field: str, value: FieldValue) -> bool:
    return field == "STOP" or (field in JOGS and not value) or (field, value) == ("SPMG", Spmg.STOP)
