"""A broker's process, tied to the life of the agent that started it."""

import asyncio
import os
import sys

from ecomobifog.agent.process.child import die_with_parent


async def _embedded(host: str, port: str) -> None:
    try:
        from ecomobifog.agent.broker.embedded import EmbeddedBroker, show_errors
    except Exception as error:
        raise SystemExit(
            f"no broker: install Mosquitto, since the embedded one does not load ({error})"
        ) from None
    show_errors()
    await EmbeddedBroker(host, int(port)).start()
    await asyncio.Future()


if __name__ == "__main__":
    _, parent_pid, mode, *arguments = sys.argv
    die_with_parent(int(parent_pid))
    if mode == "exec":
        os.chdir(arguments[0])
        os.execv(arguments[1], arguments[1:])
    asyncio.run(_embedded(*arguments))
