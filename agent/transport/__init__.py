"""Carry messages between nodes over MQTT."""

import importlib
import importlib.util
import sys
import types


class _Deferred(types.ModuleType):
    """Stands for a module, and imports it when it is first used."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


def _import_paho_leanly() -> None:
    """paho imports modules that are 7 % of an agent's memory, and that we seldom or never make it use.

    It calls urllib.request only to look for a proxy, and only where PySocks is installed.
    """
    unused = ["hashlib", "uuid", *(["urllib.request"] if importlib.util.find_spec("socks") is None else [])]
    deferred = {name: _Deferred(name) for name in unused if name not in sys.modules}
    sys.modules.update(deferred)
    try:
        importlib.import_module("paho.mqtt.client")
    finally:
        for module in deferred.values():
            module.withdraw()


_import_paho_leanly()
