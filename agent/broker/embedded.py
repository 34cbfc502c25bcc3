"""amqtt's broker, mended where it loses clients. Only this file touches its private parts."""

import logging
from collections.abc import Iterator

from amqtt.broker import Broker


class _Subscriptions(dict[str, object]):
    """amqtt awaits inside a loop over these as it takes in a client, while other clients change them."""

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.keys()))


class EmbeddedBroker(Broker):  # type: ignore[misc]
    def __init__(self, host: str, port: int) -> None:
        super().__init__(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{host}:{port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
            }
        )
        self._subscriptions = _Subscriptions()

    async def _delete_session(self, client_id: str) -> None:
        """amqtt leaves a client's former connection open, and its will would erase the new greeting."""
        if client_id in self.sessions:
            session, handler = self.sessions[client_id]
            session.will_flag = False
            await handler.handle_connection_closed()
        await super()._delete_session(client_id)


def show_errors() -> None:
    handler = logging.StreamHandler()
    handler.addFilter(_is_a_fault)
    logging.basicConfig(format="the embedded broker: %(message)s", handlers=[handler])


def _is_a_fault(record: logging.LogRecord) -> bool:
    """amqtt only warns of an exception that ends a connection. It also logs each client that hangs up."""
    text = record.getMessage()
    hung_up = any(sign in text for sign in ("No data from", "ConnectionResetError", "BrokenPipeError"))
    return not hung_up and (record.levelno >= logging.ERROR or "Unhandled exception" in text)
