"""What a host gets besides its credentials: the app, its input, its requirements and its testbed file."""

import ast
import copy
import os
import re
import tempfile
from collections.abc import Collection, Iterable
from functools import cached_property
from pathlib import Path

import tomli_w

from ecomobifog.agent.broker.mosquitto import needs_login
from ecomobifog.common import spawn
from ecomobifog.common.addresses import without_passwords
from ecomobifog.common.config import clean_name, read_text, read_toml
from ecomobifog.common.errors import InputError
from ecomobifog.deploy.files import Files, check_size, shareable
from ecomobifog.deploy.wheel import dependencies
from ecomobifog.policy.loading import policy_file
from ecomobifog.tasks.loader import BUNDLED
from ecomobifog.tasks.networks.cache import portable_files
from ecomobifog.tasks.project.layout import Layout
from ecomobifog.tasks.project.modules import follow_imports
from ecomobifog.testbed.credentials import is_existing
from ecomobifog.testbed.model import Broker, Node, Testbed

MOST_APP_BYTES, MOST_INPUT_BYTES = 500 * 10**6, 2000 * 10**6
NAMED_CA = "credentials/named-ca.pem"
# Termux builds these itself; pip would have to compile them on the phone.
_FROM_TERMUX = ("numpy", "msgpack")
# Each library's builds install the same files, so pip would let ours overwrite the one that the user chose.
_BUILDS = (
    re.compile(r"\bopencv[-_.](contrib[-_.])?python", re.IGNORECASE),
    re.compile(r"\bonnxruntime(?![-_.](extensions|genai|tools))", re.IGNORECASE),
)


class Payload:
    """Raises InputError for anything that cannot be sent. `never` lists what must not leave this machine."""

    def __init__(self, testbed: Testbed, never: Collection[Path]) -> None:
        self._testbed, self._folder = testbed, testbed.path.absolute().parent
        self._document = dict(read_toml(testbed.path).values)
        self._meters = {node.name: self._meter_files(node) for node in testbed.nodes.values()}
        self.never = [*never, *(path for files in self._meters.values() for path in _secrets(files))]
        # An absolute path names something on the mobile itself, such as a camera or a large recording.
        written = self._document.get("stream", {}).get("input")
        here = written and not os.path.isabs(written) and os.path.exists(self._folder / written)
        self._input = Path(os.path.normpath(self._folder / written)) if here else None
        self._input_files, self._app_files = self._list_input(), self._list_app()
        has_phone = any(node.platform == "termux" for node in testbed.nodes.values())
        self.why_uncut = ""
        self._pieces = self._cut_networks() if has_phone and self.needs_onnx else {}

    def files(self, node: Node) -> Files:
        files: Files = {f"app/{name}": path for name, path in self._app_files.items()}
        if node.tier == "mobile":
            files.update(self._input_files)
        if node.platform == "termux":
            files.update(self._pieces)
        for key, path in self._meters[node.name].items():
            files[_meter_place(key, path)] = path
        files["requirements.txt"] = "".join(f"{line}\n" for line in self._requirements(node)).encode()
        files["testbed.toml"] = self._rewritten(node, up="")
        # A trial file is deployed with the app, and refers to the testbed file by its original path.
        place = Path(os.path.relpath(self._testbed.path, self._testbed.app_folder))
        if self._app_files and ".." not in place.parts:
            files[f"app/{place}"] = self._rewritten(node, up="../" * len(place.parts))
        return files

    def needs_vision(self) -> bool:
        return any(app in BUNDLED and app != "sound" for app in self._testbed.apps)

    @cached_property
    def needs_onnx(self) -> bool:
        """Read from the app's text, since the desk need not have the libraries that would load it."""
        return any(_calls_onnx(path) for name, path in self._app_files.items() if name.endswith(".py"))

    def _cut_networks(self) -> Files:
        """Here, since a phone has ONNX Runtime to run the pieces, but may have no onnx to cut them with."""
        with tempfile.TemporaryDirectory() as state:
            command = [*spawn.python_module("ecomobifog.deploy.check_apps"), str(self._testbed.path), state]
            if (done := spawn.run(command)).status:
                self.why_uncut = (done.stdout + done.stderr).strip()[-500:] or f"status {done.status}"
            return {
                path.relative_to(state).as_posix(): path.read_bytes() for path in portable_files(Path(state))
            }

    def _list_input(self) -> dict[str, Path]:
        if (source := self._input) is None:
            return {}
        found = shareable(source, self.never) if source.is_dir() else {"": source}
        check_size(found, source, MOST_INPUT_BYTES, "copy it to the mobile, and give its absolute path there")
        return {str(Path("input", source.name, name)): path for name, path in found.items()}

    def _list_app(self) -> dict[str, Path]:
        testbed, folder = self._testbed, self._testbed.app_folder
        own = {re.sub(r":\w+$", "", app): "app" for app in testbed.apps if app not in BUNDLED}
        if policy := policy_file(testbed.stream.strategy):
            own[str(policy)] = "policy"
        if not own:
            return {}
        excluded = [*self.never, testbed.path, *filter(None, [self._input])]
        found = shareable(folder, excluded) if folder.is_dir() else {}
        for app, kind in own.items():
            if os.path.normpath(app) not in found:
                raise InputError(
                    f"{testbed.path}: the {kind} {app!r} is not among the files that hosts get "
                    f"from {folder}; put it there, or set app_folder"
                )
            self._check_imports(app, kind, found.values())
        check_size(found, folder, MOST_APP_BYTES, "move the app to a folder of its own, and set app_folder")
        return found

    def _check_imports(self, app: str, kind: str, sent: Iterable[Path]) -> None:
        """A host gets the contents of the app folder, under another name, and nothing around it."""
        folder = Path(os.path.abspath(self._testbed.app_folder))
        layout = Layout(folder / app)
        imports = follow_imports([layout])
        left = imports.files.keys() - {Path(os.path.abspath(path)) for path in sent}
        if folder.is_relative_to(layout.top) and (
            layout.top.name in imports.own_names or not all(path.is_relative_to(folder) for path in left)
        ):
            raise InputError(
                f"{self._testbed.path}: the {kind} {app!r} needs its package {layout.top.name!r}, "
                f"which hosts would not get whole; set app_folder to {layout.root}, "
                f"and name the {kind} {str(layout.file.relative_to(layout.root))!r}"
            )

    def _meter_files(self, node: Node) -> dict[str, Path]:
        """The files beside the testbed file that the meter's options name, by option."""
        self._check_plug(node)
        named = {**node.meter, "kind": node.meter["kind"].rpartition(":")[0]}
        paths = {
            key: self._folder / v for key, v in named.items() if isinstance(v, str) and not os.path.isabs(v)
        }
        for key, path in paths.items():
            if (key in ("password_file", "ca") or named[key].endswith(".py")) and not os.path.isfile(path):
                raise InputError(f"{self._testbed.path}: {node.name}'s meter needs {path}, which is missing")
        return {key: path for key, path in paths.items() if os.path.isfile(path)}

    def _check_plug(self, node: Node) -> None:
        try:
            broker = Broker.parse(str(node.meter.get("broker")))
        except ValueError:
            return  # The meter reports this error itself.
        testbed = self._testbed
        listed = any(server.broker == broker for server in testbed.servers)
        if listed and not is_existing(testbed, broker) and needs_login(testbed, broker):
            raise InputError(
                f"{testbed.path}: {node.name}'s meter names {broker}, which accepts only testbed nodes; "
                "give the plug another broker"
            )

    def _requirements(self, node: Node) -> list[str]:
        testbed, known = self._testbed, dependencies()
        # A deployed broker is always Mosquitto, so no host needs the embedded one.
        lines = [line for line in known[""] if not line.startswith("amqtt")]
        if node.platform == "termux":  # The marked packages are those that Android cannot install.
            lines = [line for line in lines if ";" not in line and not line.startswith(_FROM_TERMUX)]
        else:
            lines += known["vision"] if self.needs_vision() else []
            lines += known["onnx"] if self.needs_onnx else []
        if testbed.discovery == "mdns":
            lines += known["mdns"]
        path = self._app_files.get("requirements.txt")
        own = read_text(path).splitlines() if path else []
        chosen = [
            builds for builds in _BUILDS if any(builds.search(re.sub(r"(^|\s)#.*", "", line)) for line in own)
        ]
        return [line for line in lines if not any(builds.match(line) for builds in chosen)] + own

    def _rewritten(self, node: Node, up: str) -> bytes:
        """`up` leads from the new file to the bundle's top."""
        document = copy.deepcopy(self._document)
        document.update(version=1, app_folder=f"{up}app")
        security = document.setdefault("security", {})
        security["credentials"] = f"{up}credentials"
        if "ca" in security:
            security["ca"] = up + NAMED_CA
        if self._input:
            document["stream"]["input"] = f"{up}input/{self._input.name}"
        elif node.tier != "mobile" and (given := document.get("stream", {}).get("input")):
            document["stream"]["input"] = without_passwords(given)  # Only a mobile opens the camera.
        if node.tier != "mobile" and policy_file(self._testbed.stream.strategy):
            del document["stream"]["strategy"]  # Only a mobile runs it, and has to be able to load it.
        for raw, table in document["nodes"].items():
            table.pop("ssh", None)
            if clean_name(raw) != node.name:
                table.pop("meter", None)  # Its options may be another host's secrets.
            elif files := self._meters[node.name]:
                table["meter"] = {**node.meter} | {key: up + _meter_place(key, p) for key, p in files.items()}
                if "kind" in files:
                    table["meter"]["kind"] += ":" + node.meter["kind"].rpartition(":")[2]
        head = "# Written by `ecomobifog deploy`, which replaces it. Edit the original.\n"
        return (head + tomli_w.dumps(document)).encode()


def _calls_onnx(file: Path) -> bool:
    try:
        nodes = ast.walk(ast.parse(file.read_bytes()))
    except (SyntaxError, ValueError):
        return False  # If the app imports this file, the check at install names the fault.
    return any(isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "onnx" for node in nodes)


def _meter_place(key: str, path: Path) -> str:
    return f"meter/{path.name}" if key == "kind" else f"credentials/meter/{key.encode().hex()}/{path.name}"


def _secrets(meter_files: dict[str, Path]) -> list[Path]:
    return [path for key, path in meter_files.items() if key != "kind"]
