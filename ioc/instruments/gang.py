"""Motors that move as one, behind the virtual axes that a geometry makes of them.

It keeps one vector of setpoints. Each order changes one entry, and sends every motor to its place
for the whole vector. An order that comes during a move stops the motors first, so that they are
always on one straight line.
"""

import asyncio
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ioc.channels.loop import Soon
from ioc.channels.sender import Client
from ioc.instruments.convoy import Convoy
from ioc.instruments.kinematics import Kinematics, NoSolution, Vector
from ioc.instruments.members import Member, is_in_place
from ioc.instruments.readout import Readout
from ioc.instruments.stretches import stretch_end
from ioc.instruments.virtual import Order, VirtualDrive
from ioc.motor.steps import Cause, Phase, Shortfall

SURVEY_AFTER_S = 0.002  # so that the motors have been started first


class Gang:
    def __init__(self, name: str, kinematics: Kinematics, members: Sequence[Member]) -> None:
        self.kinematics, self.members = kinematics, tuple(members)
        self.drives = [VirtualDrive(self, n) for n in range(len(kinematics.coordinates))]
        # Not at once: a motor is half way through a change, and another order may be next.
        self._look_soon = Soon(self._review)
        self.convoy = Convoy(name, members, self._look_soon)
        self._readout = Readout(kinematics, members, self.drives)
        self._setpoints: Vector = (math.nan,) * len(self.drives)
        self._targets: Vector | None = None  # the motors' VAL for the setpoints; None after a stop
        self._orders: dict[int, Order] = {}  # of the axes that are to arrive
        self._running: dict[int, Order] = {}  # those that the convoy is still heading for
        self._endings: dict[int, Shortfall | None] = {}  # of the axes that only await rest
        self._bystanders: set[int] = set()  # that a stopped move was to leave where they were
        self._supposed: Vector | None = None
        self._offline = "Connecting"
        self._stopping = False

    def start(self) -> None:
        """Once each drive has been given its record."""
        for member in self.members:
            member.subscribe(self._member_changed)
        for drive in self.drives:
            drive.motor.prepare_with(self.convoy.preparers)
            drive.motor.on_stop(self.stop_all)
            drive.motor.on_put(["SYNC"], lambda _: self._sync())
        self._look_soon()

    @property
    def aim(self) -> Vector:
        """The setpoints, once all orders have arrived."""
        if self._supposed:
            return self._supposed
        aim = self._setpoints
        for index, order in self._orders.items():
            aim = self.kinematics.complete(index, order.value, aim)
        return aim

    @contextmanager
    def supposing(self, aim: Vector) -> Iterator[None]:
        """While an instrument above judges, or gives, the orders that will make this the aim."""
        earlier, self._supposed = self._supposed, aim
        try:
            yield
        finally:
            self._supposed = earlier
            self._survey()

    # The drives' orders:

    def objection(self, index: int, value: float) -> Shortfall | None:
        if self._look_soon.pending and self.convoy.at_rest and not self.convoy.under_way:
            self._follow_motors()  # one may have been SET within this turn of the loop
        self._survey()
        for other in (self.drives[n].motor for n in self._orders if n != index):
            if other.phase is Phase.JOGGING:  # the line that they would share has no real end
                return Shortfall(Cause.BLOCKED, f"Refused: {other.name} is being jogged")
        drive = self.drives[index]
        slack = max(drive.tolerance, drive.motor.values.retry_deadband)
        try:
            aim = self.kinematics.complete(index, value, self.aim)
            targets = self.kinematics.reals_for(index, aim, slack)
        except NoSolution as error:
            return Shortfall(Cause.LIMIT, f"Refused: {error}")
        return self.convoy.objection(targets)

    def jog_objection(self, index: int) -> str:
        """Another axis's move would be drawn out over the whole jog, and be stopped with it."""
        others = (self.drives[n].motor.name for n in self._orders if n != index)
        return next((f"{name} is moving" for name in others), "")

    def rests_at(self, index: int, value: float) -> bool:
        """A motor in alarm is still sent, since only a new request clears its last failure."""
        busy = self._orders or self._endings or self.convoy.under_way or not self.convoy.at_rest
        if busy or value != self._setpoints[index]:
            return False
        try:
            targets = self.kinematics.to_real(self._setpoints)
        except NoSolution:
            return False
        return all(map(is_in_place, self.members, targets))

    def stretch(self, index: int, end: float, least: float) -> float:
        at, tolerances = self.aim, [drive.tolerance for drive in self.drives]
        if not math.isfinite(at[index]):
            return end
        return stretch_end(self.kinematics, at, index, end, least, tolerances)

    def move(self, index: int, order: Order) -> None:
        self._endings.pop(index, None)
        if self._orders.get(index) != order:
            name = self.drives[index].motor.name
            self._orders.pop(index, None)  # the latest order counts last
            self._orders[index], self._running = order, {}
            aim = self.aim
            for n, earlier in list(self._orders.items()):
                if abs(aim[n] - earlier.value) > self.drives[n].tolerance:
                    del self._orders[n]  # as a wavelength overrules an energy
                    self._endings[n] = Shortfall(Cause.BLOCKED, f"Taken over by {name}")
            self.convoy.recall(f"a new target for {name}")
        self._look_soon()

    def follow(self, index: int) -> None:
        self._endings.setdefault(index, None)

    def stop(self, index: int) -> None:
        name = self.drives[index].motor.name
        if self._orders:
            still = {n for n, value in enumerate(self.aim) if value == self._setpoints[n]}
            self._bystanders = still - self._orders.keys()
        self._give_up(Shortfall(Cause.HALTED, f"Stopped with {name}"), name)
        self._endings[index] = None
        self._look_soon()

    def stop_all(self, why: str, by: Client | None) -> None:
        """A stop of one axis is the same client's stop of all that are under way."""
        if self._stopping:
            return
        self._stopping = True
        try:
            self.convoy.stop_strays(why, by)
            for index in list(self._orders):
                self.drives[index].motor.stop(why, by)
        finally:
            self._stopping = False

    def _give_up(self, shortfall: Shortfall | None, why: str) -> None:
        if self._orders:
            self._endings |= dict.fromkeys(self._orders, shortfall)
            self._orders, self._running, self._targets = {}, {}, None
        self.convoy.recall(why)

    def _sync(self) -> None:
        if self.convoy.at_rest and not self._orders:
            self._adopt(self._readbacks)
            self._look_soon()

    # What the motors do:

    def _member_changed(self, fields: Sequence[str]) -> None:
        self._readout.notice(fields)
        self._look_soon()

    def _review(self) -> None:
        convoy = self.convoy
        if offline := convoy.offline:
            self._lose(offline)
            return
        if self._offline:
            self._regain()
        if convoy.has_strays:
            self._bystanders.clear()
        if failure := convoy.failure:
            shortfall = Shortfall(Cause.FAULT if convoy.has_fault else Cause.BLOCKED, failure)
            self._give_up(shortfall, f"the failure of another motor of {convoy.name}")
        if convoy.at_rest:
            self._come_to_rest()
        if convoy.at_rest and self._orders:
            self._set_out()
        elif not convoy.at_rest and self._readout.is_fresh():
            self._sample()
        if convoy.preparers:
            for index, drive in enumerate(self.drives):
                drive.motor.wait_for(convoy.awaited if index in self._orders else "")

    def _lose(self, reason: str) -> None:
        self._give_up(None, f"the loss of another motor of {self.convoy.name}")
        self._endings.clear()
        self._bystanders.clear()
        if reason != self._offline:
            self._offline = reason
            for drive in self.drives:
                drive.motor.wait_for("")
                drive.end_dwell()
                drive.motor.reports.lost(reason)

    def _regain(self) -> None:
        self.convoy.disband()
        self._offline, self._setpoints, self._targets = "", self._readbacks, None
        self._readout.notice(["MRES"])
        self._survey()
        self._readout.measure(moving=set())
        for drive in self.drives:
            drive.motor.reports.regained(drive.status)

    def _come_to_rest(self) -> None:
        arrived, self._running = self._running, {}
        if arrived:
            self._setpoints, self._orders = self.aim, {}
        elif self.convoy.under_way and self._targets:
            self._adopt(self._setpoints)  # the motors have only stopped to turn
        self.convoy.disband()
        self._follow_motors()
        if not self._orders:  # or else `_set_out` is next
            self._survey()
        self._sample()
        if not self._orders:
            for index, drive in enumerate(self.drives):
                drive.show_setpoint(self._setpoints[index])
        # Followers first, so that all is in place when a client's put completes.
        self._endings |= dict.fromkeys(arrived)
        for index in list(self._endings):
            follows_on = self._orders and self.drives[index].motor.phase is Phase.EXTERNAL
            if index in self._endings and not follows_on:
                self.drives[index].end(self._endings.pop(index))

    def _set_out(self) -> None:
        orders, aim, here = dict(self._orders), self.aim, self._readbacks
        times = [abs(aim[n] - here[n]) / order.speed for n, order in orders.items()]
        least_s = max(filter(math.isfinite, times), default=0)
        try:
            targets = self.kinematics.to_real(aim)
            slowing = self.convoy.start(targets, least_s, max(o.ramp_s for o in orders.values()))
        except (NoSolution, Shortfall) as refusal:
            self._give_up(Shortfall(Cause.FAULT, str(refusal)), "")
            self._look_soon()
            return
        self._running, self._targets = orders, targets
        for index in orders:
            self.drives[index].motor.reports.started()
            if slowing > 1:
                self.drives[index].motor.report(f"Slowed to 1/{slowing} of its speed by a rule")
        asyncio.get_running_loop().call_later(SURVEY_AFTER_S, self._survey)

    def _survey(self) -> None:
        if not self._offline:
            self._readout.survey(self.aim)

    def _sample(self) -> None:
        """An axis that the move leaves where it is does not count as moving."""
        everyone = range(len(self.drives))
        if self.convoy.at_rest:
            moving: set[int] = set()
        elif self.convoy.has_strays:
            moving = set(everyone)
        else:
            carried = {n for n in everyone if abs(self.aim[n] - self._setpoints[n]) > 0}
            moving = carried | self._orders.keys() | self._endings.keys()
        shown = {n for n in everyone if self.drives[n].status.moving}
        if not self._readout.has_news and shown <= moving <= shown | self._orders.keys():
            return
        self._readout.measure(moving)
        for drive in self.drives:
            drive.motor.reports.sampled(drive.status)

    def _follow_motors(self) -> None:
        if self._targets is None:
            self._fall_back()
        elif (targets := tuple(m.values.target for m in self.members)) != self._targets:
            self._adopt(self._virtuals(targets))

    def _fall_back(self) -> None:
        """After a stop the setpoints are the readbacks, but for those that were not disturbed.

        Motors never stop quite together. A bystander keeps its setpoint all the same, or each jog
        of a slit's centre would change the gap for good.
        """
        setpoints = found = self._readbacks
        for n in self.kinematics.independent:
            old = self._setpoints[n]
            holds = n in self._bystanders or abs(old - found[n]) <= self.drives[n].tolerance
            if holds and n not in self._endings:
                with suppress(NoSolution):
                    setpoints = self.kinematics.complete(n, old, setpoints)
        self._bystanders.clear()
        self._adopt(setpoints)

    def _adopt(self, setpoints: Vector) -> None:
        self._setpoints = setpoints
        self._targets = tuple(member.values.target for member in self.members)

    @property
    def _readbacks(self) -> Vector:
        return self._virtuals([member.values.readback for member in self.members])

    def _virtuals(self, reals: Sequence[float]) -> Vector:
        try:
            return self.kinematics.to_virtual(reals)
        except NoSolution:
            return (math.nan,) * len(self.drives)
