"""The quality function, as the shell calls it."""

import asyncio
import threading

import pytest
from waiting import until

from ecomobifog.agent.mobile.shell.delivery import Delivery
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.stalls import Calls
from ecomobifog.results.tally import Tally


def test_a_slow_judge_holds_up_neither_the_loop_nor_the_sinks_and_its_error_is_raised():
    freed = threading.Event()

    def judge(values, reference):
        freed.wait()
        return values["n"] / reference["n"]

    async def compare():
        delivery = Delivery(print, EventLog(0), Calls(), Tally(), None, judge)
        answer = asyncio.create_task(delivery.agreement({"n": 1}, {"n": 4}))
        await asyncio.sleep(0)
        delivery.end(0)
        await until(lambda: delivery.ended, "the sinks")
        assert not answer.done()
        freed.set()
        assert await answer == 0.25
        with pytest.raises(ZeroDivisionError):
            await delivery.agreement({"n": 1}, {"n": 0})

    asyncio.run(compare())
