import asyncio
import errno
import logging
from itertools import pairwise

import pytest

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.link import ATTEMPTS, Link, Links, Priority, urgency


class Medium(Link):
    def __init__(self, name="medium"):
        super().__init__(name)
        self.present = True
        self.opened_at, self.shuts, self.log = [], 0, []

    async def open(self):
        self.opened_at.append(now())
        if not self.present:
            raise LinkDown("nothing there")

    def shut(self):
        self.shuts += 1

    async def ask(self, name, priority=Priority.COMMAND, *, fails=0, takes_s=0.01, **options):
        async def exchange():
            nonlocal fails
            self.log.append(name)
            await asyncio.sleep(takes_s)
            if (fails := fails - 1) >= 0:
                raise CommError("no reply")
            return name

        with urgency(priority):
            return await self.transact(exchange, name, **options)

    async def occupied(self):
        task = asyncio.create_task(self.ask("first"))
        await asyncio.sleep(0.001)
        return task


async def test_the_most_urgent_goes_first_and_equals_in_order_of_arrival():
    link = Medium()
    await asyncio.gather(
        await link.occupied(),
        link.ask("idle", Priority.POLL_IDLE),
        link.ask("moving", Priority.POLL_MOVING),
        link.ask("command 1"),
        link.ask("stop", Priority.STOP),
        link.ask("command 2"),
    )
    assert link.log == ["first", "stop", "command 1", "command 2", "moving", "idle"]
    assert now() == pytest.approx(0.06)


async def test_no_poll_slips_between_the_steps_of_a_command():
    link = Medium()

    async def command():
        await link.ask("direction")
        await link.ask("go")

    await asyncio.gather(command(), link.ask("poll", Priority.POLL_IDLE))
    assert link.log == ["direction", "go", "poll"]


async def test_a_stop_gets_in_between_the_attempts_of_another_exchange():
    link = Medium()
    poll = asyncio.create_task(link.ask("poll", Priority.POLL_MOVING, fails=2))
    await asyncio.sleep(0.001)
    await link.ask("stop", Priority.STOP)
    await poll
    assert link.log == ["poll", "stop", "poll", "poll"]


async def test_a_stop_that_fails_does_not_hold_up_another():
    link = Medium()
    await asyncio.gather(link.ask("dead", Priority.STOP, fails=2), link.ask("live", Priority.STOP))
    assert link.log == ["dead", "live", "dead", "dead"]


async def test_polls_of_moving_axes_do_not_starve_an_idle_one():
    link = Medium()

    async def follow():
        while True:
            await link.ask("moving", Priority.POLL_MOVING)

    followers = [asyncio.create_task(follow()) for _ in range(3)]
    await asyncio.sleep(0.005)
    async with asyncio.timeout(0.3):
        await link.ask("idle", Priority.POLL_IDLE)
    assert link.log.index("idle") > 10
    for follower in followers:
        follower.cancel()


async def test_cancelling_drops_an_exchange_that_waits():
    link = Medium()
    first, waiting = await link.occupied(), asyncio.create_task(link.ask("dropped"))
    await asyncio.sleep(0.001)
    waiting.cancel()
    await asyncio.gather(first, link.ask("next"))
    assert link.log == ["first", "next"]


@pytest.mark.parametrize("fails", [0, 1])
async def test_cancelling_lets_an_exchange_under_way_finish_but_not_repeat(fails):
    link = Medium()
    task = asyncio.create_task(link.ask("begun", fails=fails))
    await asyncio.sleep(0.001)
    task.cancel()
    await link.ask("next")
    assert link.log == ["begun", "next"]
    assert now() == pytest.approx(0.02)


async def test_retries_are_counted():
    link = Medium()
    assert await link.ask("read", fails=2) == "read"
    health = link.health
    assert (health.transactions, health.errors, health.retries) == (1, 2, 2)
    assert health.round_trip_s == pytest.approx(0.01)


async def test_retries_are_bounded_in_number_and_the_error_names_the_exchange():
    link = Medium()
    with pytest.raises(CommError, match="read: no reply"):
        await link.ask("read", fails=99)
    assert len(link.log) == ATTEMPTS


async def test_retries_are_bounded_in_time():
    link = Medium()
    with pytest.raises(CommError):
        await link.ask("slow", fails=99, takes_s=0.5)
    assert now() == pytest.approx(1.0)


async def test_the_callers_on_a_dead_line_share_one_round_of_retries():
    link = Medium()
    asked = [link.ask(name, fails=99, takes_s=0.15) for name in "abc"]
    assert all(
        isinstance(e, CommError) for e in await asyncio.gather(*asked, return_exceptions=True)
    )
    assert len(link.log) == ATTEMPTS + 2
    await link.ask("alive")
    assert await link.ask("lossy", fails=2) == "lossy"


@pytest.mark.parametrize("priority", Priority)
@pytest.mark.parametrize("takes_s", [1, 5])
async def test_a_long_timeout_still_gets_a_retry(priority, takes_s):
    link = Medium()
    assert await link.ask("lossy", priority, fails=1, takes_s=takes_s) == "lossy"
    with pytest.raises(CommError):
        await link.ask("dead", priority, fails=99, takes_s=takes_s)
    assert link.log == ["lossy"] * 2 + ["dead"] * 2


async def test_knocking_at_dead_neighbours_costs_a_live_controller_no_retries():
    link = Medium()
    for _ in range(10):
        with urgency(Priority.POLL_IDLE, attempts=1), pytest.raises(CommError):
            await link.ask("knock", fails=1, takes_s=0.2)
    assert await link.ask("lossy", fails=ATTEMPTS - 1) == "lossy"


async def test_a_stop_gets_every_attempt_on_a_line_that_seemed_dead():
    link = Medium()
    with pytest.raises(CommError):
        await link.ask("dead", fails=99, takes_s=0.15)
    assert await link.ask("stop", Priority.STOP, fails=ATTEMPTS - 1, takes_s=0.1) == "stop"


async def test_a_stop_loses_no_attempts_by_making_way_for_others():
    link = Medium()

    async def others():
        for _ in range(ATTEMPTS):
            await link.ask("other", Priority.STOP, takes_s=0.5)

    stop = link.ask("stop", Priority.STOP, fails=ATTEMPTS - 1)
    assert (await asyncio.gather(stop, others()))[0] == "stop"


async def test_many_stops_on_a_dead_line_begin_to_fail_within_a_second():
    link = Medium()
    stops = [link.ask("stop", Priority.STOP, fails=99, takes_s=0.1) for _ in range(64)]
    with pytest.raises(CommError):
        await asyncio.gather(*stops)
    assert now() < 1


async def test_a_stop_does_not_wait_out_the_back_off():
    link = Medium()
    for _ in range(5):
        link.lost("pulled")
    await asyncio.sleep(0.11)
    with pytest.raises(LinkDown):
        await link.ask("poll", Priority.POLL_MOVING)
    assert await link.ask("stop", Priority.STOP) == "stop"


@pytest.mark.parametrize("expect_silence", [False, True])
async def test_a_medium_that_only_fails_is_opened_afresh_ever_less_often(expect_silence):
    class Hanging(Medium):
        may_hang = True

    link = Links(expect_silence=expect_silence).shared("a", Hanging, Hanging)
    while now() < 25:
        with pytest.raises(CommError, match="no reply"):
            await link.ask("read", fails=99, takes_s=0.05)
    waits = [later - earlier for earlier, later in pairwise(link.opened_at)]
    assert waits == pytest.approx([] if expect_silence else [2, 4, 8, 8], abs=0.3)
    assert link.shuts == len(waits)


async def test_a_medium_on_which_one_controller_answers_is_left_open():
    link = Medium()
    link.may_hang = True
    while now() < 25:
        with pytest.raises(CommError):
            await link.ask("dead", fails=99, takes_s=0.1)
        await link.ask("live")
    assert link.shuts == 0


async def test_an_error_of_the_system_in_opening_is_the_links_reason():
    class Starved(Medium):
        async def open(self):
            raise OSError(errno.EMFILE, "Too many open files")

    with pytest.raises(LinkDown, match="cannot open medium: Too many open files"):
        await Starved().ask("read")


async def test_what_is_not_repeatable_runs_once():
    link = Medium()
    with pytest.raises(CommError):
        await link.ask("move", fails=1, repeatable=False)
    assert link.log == ["move"]


async def test_a_bound_on_attempts_holds_in_a_nested_urgency_and_ends_with_its_block():
    link = Medium()
    with urgency(Priority.POLL_IDLE, attempts=2), pytest.raises(CommError):
        await link.ask("knock", Priority.STOP, fails=99)
    assert len(link.log) == 2
    assert await link.ask("read", fails=3) == "read"


@pytest.mark.parametrize("error", [Refused("no"), ZeroDivisionError()])
async def test_other_errors_reach_only_their_caller_and_are_not_retried(error):
    link = Medium()

    async def exchange():
        link.log.append("bad")
        raise error

    results = await asyncio.gather(
        link.transact(exchange, "bad"), link.ask("good"), return_exceptions=True
    )
    assert results == [error, "good"]
    assert (link.log, link.health.errors) == (["bad", "good"], 0)


async def test_a_missing_medium_is_tried_with_back_off_until_it_returns():
    link = Medium()
    link.present = False
    while now() < 5:
        with pytest.raises(LinkDown, match="nothing there"):
            await link.ask("read")
        await asyncio.sleep(0.01)
    waits = [later - earlier for earlier, later in pairwise(link.opened_at)]
    assert waits == pytest.approx([0.1, 0.2, 0.4, 0.8, 1, 1, 1], abs=0.011)
    assert (link.log, link.shuts) == ([], 0)

    link.present = True
    await asyncio.sleep(1)
    await link.ask("read")
    link.lost("pulled")
    assert (link.is_open, link.shuts) == (False, 1)
    with pytest.raises(LinkDown, match="pulled"):
        await link.ask("read")
    await asyncio.sleep(0.11)
    assert await link.ask("read") == "read"


async def test_closing_cancels_everything():
    link = Medium()
    tasks = [await link.occupied(), asyncio.create_task(link.ask("waiting"))]
    await asyncio.sleep(0.001)
    link.close()
    await asyncio.wait(tasks)
    assert all(task.cancelled() for task in tasks)
    assert (link.log, link.shuts) == (["first"], 1)


@pytest.mark.parametrize("turns", [1, 2, 3])
async def test_a_link_works_again_whenever_it_was_closed(turns):
    link = Medium()
    task = asyncio.create_task(link.ask("cancelled"))
    for _ in range(turns):
        await asyncio.sleep(0)
    link.close()
    async with asyncio.timeout(1):
        assert await link.ask("one") == "one"
        await asyncio.gather(link.ask("two"), link.ask("three"))
    assert task.cancelled()
    assert now() == pytest.approx(0.03)


async def test_the_trace_gives_bytes_text_and_meaning(caplog):
    link = Medium("bus")

    async def exchange():
        link.trace(">", b"\x02A!")
        return 7

    with caplog.at_level(logging.DEBUG, "motorioc.trace"):
        await link.transact(exchange, "stop")
    assert caplog.messages == ["bus > 02 41 21 |.A!| stop", "bus = stop: 7"]


def test_one_name_is_one_link_of_one_kind():
    class Other(Medium):
        pass

    links = Links()
    link = links.shared("a", Medium, Medium)
    assert links.shared("a", Medium, Medium) is link
    assert links.shared("b", Medium, Medium) is not link
    with pytest.raises(Refused, match="another kind"):
        links.shared("a", Other, Other)
