"""One folder for each host, with all that it needs and no other host's secret."""

import hashlib
import io
import os
import re
import shutil
import tempfile
from pathlib import Path

from ecomobifog.agent.broker.mosquitto import access_list, broker_folder
from ecomobifog.common.errors import InputError
from ecomobifog.common.paths import write_whole
from ecomobifog.common.shipped import SYSTEMD
from ecomobifog.deploy import wheel
from ecomobifog.deploy.check_apps import policy_fault
from ecomobifog.deploy.files import Files, make_private_folder, write_files
from ecomobifog.deploy.payload import NAMED_CA, Payload
from ecomobifog.testbed.credentials import Credentials, Trust, identity, is_existing, user_name
from ecomobifog.testbed.model import Node, Testbed

VERSION = 1
FACTS = "node.env"
ACCESS_LIST = "existing-broker.acl"


def instance(name: str) -> str:
    """A node's name in units, folders and commands. A unit's name has no %, and an escaped one no dot."""
    spelled = identity(name).replace("%", ".")
    return f"_{spelled}" if spelled.startswith(".") else spelled  # or its folder would be hidden


def services(node: Node) -> list[str]:
    """In start order."""
    return ["stream"] if node.tier == "mobile" else ["broker", "agent"] if node.start_broker else ["agent"]


class Bundler:
    """Raises InputError for every problem that it can detect, before anything is written."""

    def __init__(self, testbed: Testbed, out: Path, wheels: Path | None = None) -> None:
        self._testbed, self._out = testbed, out
        self._wheels = sorted(wheels.glob("*.whl")) if wheels else []
        if wheels and not self._wheels:
            raise InputError(f"--wheels {wheels}: holds no .whl file; fill it with `pip download`")
        if testbed.security.ca and not testbed.security.ca.is_file():
            raise InputError(f"{testbed.path}: security.ca: {testbed.security.ca} is missing; check the path")
        self._check_nodes()
        self._payload = Payload(testbed, [testbed.security.credentials, out, *filter(None, [wheels])])
        self._wheel = wheel.pack_wheel(self._payload.never)

    def folder(self, name: str) -> Path:
        return self._out / instance(name)

    def notes(self) -> list[str]:
        """Warnings about settings that are allowed but rarely intended."""
        testbed, notes = self._testbed, []
        for node in testbed.nodes.values():
            if node.broker and any(member.loopback for member in node.broker.members):
                notes.append(f"{node.name}'s broker is on loopback, so only nodes on its host can reach it")
            if node.platform == "termux" and self._payload.needs_vision():
                notes.append(f"{node.name} gets no OpenCV or scikit-image, which the picture apps need")
            if node.platform == "termux" and (why := self._payload.why_uncut):
                notes.append(
                    f"{node.name} gets no ONNX pieces, since they could not be cut here: {why.rstrip('.')}"
                )
        if fault := policy_fault(testbed):
            notes.append(f"the policy does not load here, and is tried again on each mobile: {fault}")
        if testbed.security.allow_anonymous:
            notes.append("allow_anonymous is set, so whoever reaches a broker can read frames and run tasks")
        return notes

    def write(self, node: Node) -> Path:
        """Call it after the credentials have been created."""
        testbed, target = self._testbed, self.folder(node.name)
        files = self._payload.files(node) | _scripts(node) | _credentials(testbed, node)
        files[wheel.NAME] = self._wheel
        files |= {f"wheels/{path.name}": path for path in self._wheels}
        if "broker" in services(node):
            files |= {f"broker/{name}": content for name, content in broker_folder(testbed, node).items()}
        files[FACTS] = _facts(testbed, node, files)
        make_private_folder(self._out)
        with tempfile.TemporaryDirectory(dir=self._out, prefix=".partial-") as scratch:
            fresh = Path(scratch, "bundle")
            fresh.mkdir(0o700)
            write_files(fresh, files)
            self.remove(node.name)
            fresh.rename(target)
        return target

    def remove(self, name: str) -> None:
        if (self.folder(name) / FACTS).exists():
            shutil.rmtree(self.folder(name))

    def write_access_list(self) -> Path | None:
        """For whoever runs an existing broker."""
        testbed = self._testbed
        if not any(server.broker and is_existing(testbed, server.broker) for server in testbed.servers):
            return None
        write_whole(self._out / ACCESS_LIST, access_list(testbed, user_name))
        return self._out / ACCESS_LIST

    def _check_nodes(self) -> None:
        testbed, starters, spellings = self._testbed, dict[object, Node](), dict[str, str]()
        for node in testbed.nodes.values():
            folder = self.folder(node.name)
            if folder.exists() and not (folder / FACTS).exists():
                raise InputError(f"{folder} is not a bundle, and would be replaced; choose another --out")
            # macOS and Windows would keep both nodes' credentials in one file.
            if (twin := spellings.setdefault(folder.name.lower(), node.name)) != node.name:
                raise InputError(
                    f"{testbed.path}: {twin} and {node.name} have names that are too similar; rename one"
                )
            if folder.name.lower() == "ca":
                raise InputError(f"{testbed.path}: the files of a node {node.name!r} are the CA's; rename it")
            if "broker" in services(node) and (first := starters.setdefault(node.broker, node)) != node:
                raise InputError(
                    f"{testbed.path}: {first.name} and {node.name} would both start {node.broker}; "
                    "give one another port, or start_broker = false"
                )


def write_uninstaller(testbed: Testbed, node: Node, parent: Path) -> Path:
    """The scripts alone, so that a revoked node, or one whose app is gone, can still be removed."""
    folder = parent / instance(node.name)
    write_files(folder, _scripts(node) | {FACTS: _facts(testbed, node, {})})
    return folder


def _scripts(node: Node) -> Files:
    own = SYSTEMD / "termux" if node.platform == "termux" else SYSTEMD
    files: Files = {name: SYSTEMD / name for name in ("common.sh", "back-off.sh")}
    files |= {path.name: path for path in own.glob("*.sh")}
    if node.platform == "systemd":
        units = (f"ecomobifog-{service}@.service" for service in services(node))
        files |= {f"units/{unit}": SYSTEMD / unit for unit in units}
    return files


def _credentials(testbed: Testbed, node: Node) -> Files:
    own, trust = Credentials(testbed, node.name), Trust(testbed)
    paths = (own.certificate, own.key, own.password, trust.own_ca, trust.revocations)
    files: Files = {f"credentials/{path.name}": path.read_bytes() for path in paths if path.exists()}
    return files | ({NAMED_CA: testbed.security.ca} if testbed.security.ca else {})


def _facts(testbed: Testbed, node: Node, files: Files) -> bytes:
    """The scripts and the units are the same for every node. Names reach them only through this file."""
    meter = node.meter["kind"].strip().lower()
    grants = ["cpufreq"] * (node.cpu in ("auto", "cpufreq")) + ["rapl"] * (meter in ("auto", "rapl"))
    digest = hashlib.sha256(node.name.encode())
    for name, source in sorted(files.items()):
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
            digest.update(os.fsencode(name) + hashlib.file_digest(file, "sha256").digest())
    facts = {
        "BUNDLE_VERSION": str(VERSION),
        "TESTBED": testbed.name,
        "NODE": node.name,
        "INSTANCE": instance(node.name),
        "SERVICES": " ".join(services(node)),
        "GRANTS": "" if node.emulate else " ".join(grants),
        "WHEEL": wheel.NAME,
        "DIGEST": digest.hexdigest(),
    }
    # sh and systemd read double quotes alike: a backslash escapes each of these four.
    escaped = {key: re.sub(r'(["\\`$])', r"\\\1", value) for key, value in facts.items()}
    return "".join(f'{key}="{value}"\n' for key, value in escaped.items()).encode()
