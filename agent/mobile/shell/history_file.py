"""Where an app's learned kinds of frame are kept between runs. No frame's content is stored."""

import json
import logging
from pathlib import Path

from ecomobifog.common.digest import sha256_hex
from ecomobifog.common.paths import history_dir, write_whole
from ecomobifog.common.typed import KnobSetting, structure, unstructure
from ecomobifog.policy.history import VERSION, History
from ecomobifog.tasks.graph import Graph
from ecomobifog.testbed.model import Node, Testbed

log = logging.getLogger(__name__)


class HistoryFile:
    def __init__(self, testbed: Testbed, mobile: Node, graph: Graph, knobs: KnobSetting = ()) -> None:
        """Other code, other fixed knobs, or other devices under the same names, get a file of their own.

        Costs are stored task by task, so they hold under any scheduling.
        """
        devices = [(node.name, node.tier, node.cores, node.emulate) for node in testbed.nodes.values()]
        setting = repr((testbed.name, mobile.name, sorted(graph.modules.items()), devices))
        setting += repr(knobs) if any(knobs) else ""
        self.path: Path = history_dir() / f"{graph.fingerprint}-{sha256_hex(setting.encode())[:12]}.json"
        self.saved_kinds = 0

    def load(self) -> History | None:
        try:
            history = structure(json.loads(self.path.read_bytes()), History)
            if history.version > VERSION:
                raise ValueError("it is from a later release")
        except FileNotFoundError:
            return None
        except (OSError, ValueError) as error:
            log.warning("cannot use %s, so the kinds of frame are learned again: %s", self.path, error)
            return None
        self.saved_kinds = len(history.kinds)
        log.info("starting with %d kinds of frame from an earlier run (%s)", len(history.kinds), self.path)
        return history

    def save(self, history: History) -> None:
        """A profile tells all of a steady app, so one kind is stored only to replace others."""
        if len(history.kinds) > 1 or (history.kinds and self.saved_kinds):
            self.saved_kinds = len(history.kinds)
            try:
                write_whole(self.path, json.dumps(unstructure(history), indent=1) + "\n")
            except OSError as error:
                log.warning(
                    "cannot keep the kinds of frame for the next run in %s: %s", self.path, error.strerror
                )
