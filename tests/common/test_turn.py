import asyncio

import pytest

from ecomobifog.common.turn import Turn


@pytest.mark.parametrize("granted_first", [False, True])
def test_a_cancelled_waiter_passes_the_turn_to_the_next(granted_first):
    async def main():
        turn = Turn()
        assert turn.take_if_free()
        cancelled, following = asyncio.create_task(turn.take()), asyncio.create_task(turn.take())
        await asyncio.sleep(0)
        for act in (cancelled.cancel, turn.pass_on)[:: -1 if granted_first else 1]:
            act()
        assert not turn.take_if_free()
        await asyncio.wait_for(following, 30)
        turn.pass_on()
        assert turn.take_if_free()

    asyncio.run(main())
