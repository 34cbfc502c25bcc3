"""Start a testbed's servers as processes on this machine, and end them again."""

import contextlib
import copy
import itertools
import logging
import os
import select
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import tomli_w

from ecomobifog.agent.broker.supervisor import EMBEDDED, FELL_BACK, broker_name
from ecomobifog.agent.hardware.actuators.journal import restore_stale
from ecomobifog.common import spawn
from ecomobifog.common.config import clean_name, read_toml
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import escape_name, history_dir, state_dir
from ecomobifog.common.spawn import Process, Redirect
from ecomobifog.lab.namespaces import Namespaces
from ecomobifog.testbed.file import IMPAIRMENT_KEYS, load_testbed
from ecomobifog.testbed.model import Testbed

START_TIMEOUT_S = 60.0

log = logging.getLogger(__name__)
MOBILE_SLOWDOWN = 6
# Keys about real hosts, which mean nothing here or would reach this machine's own hardware.
_HOST_KEYS = ("start_broker", "username", "ssh", "platform", "meter")


class Lab:
    """Use it in a `with` block, from the main thread. It runs the same commands as a real testbed does."""

    testbed: Testbed  # as rewritten for this machine

    def __init__(
        self,
        testbed: Testbed,
        netns: bool = False,
        later: Iterable[str] = (),
        python: str = sys.executable,
    ) -> None:
        """The servers named in `later` are left for the caller to start.

        The nodes run the EcoMobiFog that `python` has installed.
        """
        self._impaired = {
            tuple(sorted(ends)): link.impairment
            for ends, link in testbed.links.items()
            if link.impairment and link.enabled
        }
        if self._impaired and not netns:
            raise InputError(
                f"{testbed.path}: the link between {' and '.join(min(self._impaired))} has a delay or a "
                "loss, which the lab cannot apply on loopback; run as root with --netns, or remove the keys"
            )
        self.namespaces = Namespaces() if netns else None
        self.agents: dict[str, Process] = {}
        self.broker_name = broker_name()
        self._original, self._later = testbed, set(later)
        self._python = python
        self._processes: list[Process] = []
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ecomobifog-lab-")))
            if self.namespaces:
                stack.callback(self.namespaces.close)
                self.namespaces.create(self._original.nodes)
            stack.callback(self._stop_all)
            self._share_undo_records()
            self._write_testbed()
            if self.namespaces:
                self._shape_links(self.namespaces)
            self.start_agents(*(node.name for node in self.testbed.servers if node.name not in self._later))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def spawn(
        self,
        node: str,
        command: str,
        *flags: str,
        stdin: Redirect = spawn.DEVNULL,
        stdout: Redirect = None,
        stderr: Redirect = None,
        env: Mapping[str, str] | None = None,
    ) -> Process:
        """Start `COMMAND TESTBED --node NODE FLAGS` in that node's place."""
        enter = self.namespaces.enter(node) if self.namespaces else []
        environment = {
            # A calibration made for real hardware does not describe an emulated device.
            "ECOMOBIFOG_HISTORY": str(history_dir().absolute() / "lab"),
            "ECOMOBIFOG_STATE": str(self.folder / "state"),
            **spawn.tied_to_parent(),
            **(env or {}),
        }
        words = [
            *enter,
            *spawn.python_module("ecomobifog", self._python),
            command,
            str(self.testbed.path),
            *_node_flag(node),
            *flags,
        ]
        process = spawn.start(words, stdin=stdin, stdout=stdout, stderr=stderr, env=environment)
        self._processes = [*(p for p in self._processes if p.poll() is None), process]
        return process

    def start_agents(self, *nodes: str) -> None:
        """Returns when each is ready, which it tells us as it would tell systemd."""
        with contextlib.ExitStack() as stack:
            waiting = {}
            for node in nodes:
                sock = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
                address = self.folder / f"ready{sock.fileno()}"
                sock.bind(str(address))
                stack.callback(address.unlink)
                with self.log(node).open("ab") as file:
                    self.agents[node] = self.spawn(
                        node,
                        "agent",
                        stdout=file,
                        stderr=file,
                        env={"NOTIFY_SOCKET": str(address)},
                    )
                waiting[sock] = node
            give_up_s = time.monotonic() + START_TIMEOUT_S
            while waiting:
                for sock in select.select(list(waiting), [], [], 0.1)[0]:
                    if FELL_BACK.encode() not in sock.recv(4096):
                        del waiting[sock]
                    elif self.broker_name != EMBEDDED:  # Every server has the same to say.
                        self.broker_name = EMBEDDED
                        log.warning("%s", self._last_words(waiting[sock]))
                for node in waiting.values():
                    if self.agents[node].poll() is not None or time.monotonic() > give_up_s:
                        raise OSError(f"the agent of {node} did not start: {self._last_words(node)}")

    def log(self, node: str) -> Path:
        return self.folder / f"{escape_name(node)[-200:]}.log"

    def _last_words(self, node: str) -> str:
        return self.log(node).read_text(errors="replace").strip()[-2000:]

    def _share_undo_records(self) -> None:
        """They go where `ecomobifog restore` looks, in case the whole lab is killed."""
        records = state_dir().absolute() / "undo"
        with contextlib.suppress(OSError):  # Without a state folder, the lab's own still serves a clean exit.
            records.mkdir(parents=True, exist_ok=True)
            if os.access(records, os.W_OK):
                (self.folder / "state").mkdir()
                (self.folder / "state" / "undo").symlink_to(records)

    def _write_testbed(self) -> None:
        original, servers = self._original, [node.name for node in self._original.servers]
        if self.namespaces:
            brokers = {name: f"mqtt://{self.namespaces.address(name)}:1883" for name in servers}
        else:
            brokers = {
                name: f"mqtt://127.0.0.1:{port}"
                for name, port in zip(servers, free_ports(len(servers)), strict=True)
            }
        path = self.folder / "testbed.toml"
        path.write_text(
            tomli_w.dumps(for_the_lab(original, brokers, bool(self.namespaces))), encoding="utf-8"
        )
        self.testbed = load_testbed(path)

    def _shape_links(self, namespaces: Namespaces) -> None:
        """In namespaces, the file's caps are also the links' real capacities."""
        for sender, receiver in itertools.permutations(self.testbed.nodes.values(), 2):
            link = self.testbed.link(sender.name, receiver.name)
            if rate_bps := link.max_down_bps if receiver.tier == "mobile" else link.max_up_bps:
                namespaces.limit(sender.name, receiver.name, rate_bps)
        for (one, other), impairment in self._impaired.items():
            namespaces.impair(one, other, impairment, self.folder)

    def _stop_all(self) -> None:
        """Mobiles first, so that each can close its clones. A second Ctrl-C must not cut this short."""
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            spawn.stop([process for process in self._processes if process not in self.agents.values()])
            spawn.stop(list(self.agents.values()))
            restore_stale(self.folder / "state" / "undo")
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


def _node_flag(node: str) -> list[str]:
    return [f"--node={node}"] if node.startswith("-") else ["--node", node]


def for_the_lab(testbed: Testbed, brokers: Mapping[str, str], namespaced: bool) -> dict[str, Any]:
    """`brokers` gives each server's new address."""
    document = copy.deepcopy(dict(read_toml(testbed.path).values))
    document |= {"version": 1, "security": {"allow_plaintext": namespaced, "allow_anonymous": namespaced}}
    document |= {"apps": list(testbed.apps), "app_folder": str(testbed.app_folder)}
    if testbed.discovery == "auto" or (testbed.discovery == "mdns" and not namespaced):
        document["discovery"] = "broker"
    if testbed.stream.input:
        document["stream"]["input"] = testbed.stream.input
    for raw, table in document["nodes"].items():
        node = testbed.nodes[clean_name(raw)]
        for key in _HOST_KEYS:
            table.pop(key, None)
        table["meter"] = dict(node.meter) if node.meter["kind"] == "simulated" else "off"
        table["cpu"] = "off" if node.cpu == "off" else "cgroup"
        if node.tier != "mobile":
            table["broker"] = brokers[node.name]
        elif node.emulate is None:
            table["emulate"] = {"slowdown": MOBILE_SLOWDOWN}
    for link in document.get("links", []):
        # The agents have to measure an impairment, and those of an older release would refuse its keys.
        for key in ("interface", *IMPAIRMENT_KEYS):
            link.pop(key, None)
    return document
