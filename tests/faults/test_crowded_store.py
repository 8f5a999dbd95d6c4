"""Many axes that set off together must not wait for the store one after another."""

import asyncio
from contextlib import closing

from ioc.state.keeper import Keeper
from ioc.state.store import Saved, Store


async def test_axes_that_ask_together_share_one_write(tmp_path):
    with closing(Store(tmp_path / "state")) as store:
        keeper = Keeper(store)

        async def secure(owner):
            keeper.track(owner, lambda: Saved(binding=owner))
            keeper.touch(owner)
            await keeper.secure()
            assert store.state[owner].binding == owner

        asking, turns = asyncio.gather(*(secure(f"m{n}") for n in range(100))), 0
        await keeper._writing.acquire()  # as a write that is under way does
        await asyncio.sleep(0.01)
        keeper._writing.release()
        while not asking.done():
            await asyncio.sleep(0)
            turns += 1
        await asking
        assert turns < 10
