import asyncio
import contextlib

from ecomobifog.common import background as background_module
from ecomobifog.common.background import Background


def close_with(work):
    """Gives the tasks that outlive the close."""

    async def scenario():
        background = Background()
        background.start(work(background))
        await asyncio.sleep(0)
        async with asyncio.timeout(30):
            await background.close()
        return asyncio.all_tasks() - {asyncio.current_task()}

    return asyncio.run(scenario())


def test_a_task_that_swallows_its_cancellation_is_cancelled_again(monkeypatch):
    async def deaf_at_first(background):
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Future()
        await asyncio.Future()

    monkeypatch.setattr(background_module, "CANCEL_AGAIN_S", 0.01)
    assert close_with(deaf_at_first) == set()


def test_a_task_is_left_to_clear_up_and_what_it_starts_then_does_not_outlive_the_close():
    cleared = []

    async def tidy(background):
        try:
            await asyncio.Future()
        finally:
            background.start(asyncio.Event().wait())
            await asyncio.sleep(0.02)
            cleared.append(True)

    assert close_with(tidy) == set()
    assert cleared
