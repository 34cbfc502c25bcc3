"""Make a bundle for each host, with its credentials. With --install, also install them over ssh.

Exits 1 if a host failed, or if `doctor` found a problem there.
"""

import argparse
import shlex
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from ecomobifog.cli.display.output import TextTable, print_json, say, show
from ecomobifog.common.config import clean_name
from ecomobifog.common.errors import InputError
from ecomobifog.deploy import ssh
from ecomobifog.deploy.bundle import Bundler, write_uninstaller
from ecomobifog.deploy.issuing import is_revoked, plan_credentials
from ecomobifog.testbed.file import load_testbed
from ecomobifog.testbed.model import TIERS, Node, Testbed

# By the install script's exit status.
DOCTOR_FAILED = 3
STATES = {
    DOCTOR_FAILED: "installed, but doctor found a problem",
    ssh.SSH_FAILED: "failed: ssh did not get through",
}


@dataclass(frozen=True)
class HostResult:
    state: str  # in words
    bundle: str | None = None
    installed: bool = False
    failed: bool = False  # also if `doctor` found a problem


@dataclass(frozen=True)
class Deployment:
    credentials: list[str]
    nodes: dict[str, HostResult]
    notes: list[str]


def configure(parser: argparse.ArgumentParser) -> None:
    add, on_hosts = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("testbed", metavar="TESTBED", help="the testbed file")
    on_hosts("--install", action="store_true", help="install or upgrade each node that has `ssh`")
    on_hosts("--uninstall", action="store_true", help="remove each such node, but keep its results")
    add("--dry-run", action="store_true", help="say what would be done, and change nothing")
    for flag, text in (
        ("--node", "only this node's bundle and host"),
        ("--renew", "revoke this node's credential, and make it a new one"),
        ("--revoke", "shut this node out, until --renew"),
    ):
        add(
            flag,
            action="append",
            default=[],
            metavar="NODE",
            type=clean_name,
            help=f"{text}; may be repeated",
        )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to write the bundles (default: bundles/ beside the testbed file)",
    )
    add("--wheels", type=Path, metavar="DIR", help="install the dependencies from these, with no network")
    add("--ssh", default="ssh", metavar="COMMAND", help='your ssh, with its options: "ssh -J gateway"')


def main(args: argparse.Namespace) -> int:
    testbed = load_testbed(args.testbed)
    chosen = {testbed.node(name).name for name in args.node} or set(testbed.nodes)
    nodes = [node for node in testbed.nodes.values() if node.name in chosen]
    # Each is installed after those that it dials, so that `doctor` can check them.
    nodes.sort(key=lambda node: -TIERS.index(node.tier))
    words = _ssh_words(args, testbed, nodes)
    result = (_uninstall if args.uninstall else _deploy)(args, testbed, nodes, words)
    if args.json:
        hosts = {name: {"bundle": host.bundle, "state": host.state} for name, host in result.nodes.items()}
        print_json(
            {
                "dry_run": args.dry_run,
                "credentials": result.credentials,
                "nodes": hosts,
                "notes": result.notes,
            }
        )
    else:
        rows = [(name, host.bundle or "-", host.state) for name, host in result.nodes.items()]
        show(TextTable(("Node", "Bundle", "State"), rows), *(f"Note: {note}." for note in result.notes))
    return int(any(host.failed for host in result.nodes.values()))


def _deploy(args: argparse.Namespace, testbed: Testbed, nodes: list[Node], words: list[str]) -> Deployment:
    bundler = Bundler(testbed, args.out or testbed.path.parent / "bundles", args.wheels)
    changes = plan_credentials(testbed, [testbed.node(name).name for name in args.renew], args.revoke)
    notes = [*changes.notes, *bundler.notes()]
    for step in changes.done:
        say(f"Credentials: {'would ' * args.dry_run}{step}")
    revoked = [node.name for node in testbed.nodes.values() if is_revoked(testbed, changes, node)]
    live = [node for node in nodes if node.name not in revoked]
    if not args.dry_run:
        changes.apply()
        for name in (*revoked, *args.revoke):
            bundler.remove(name)
        for node in live:
            bundler.write(node)
        if path := bundler.write_access_list():
            notes.append(f"give {path} to whoever runs the existing broker, to confine each node there")
    hosts = {node.name: HostResult("revoked") for node in nodes}
    for node in live:
        folder = bundler.folder(node.name)
        hosts[node.name] = replace(_visit(args, words, node, folder), bundle=str(folder))
    settled = {*revoked, *(name for name, host in hosts.items() if host.installed)}
    if (args.renew or args.revoke) and (behind := [name for name in testbed.nodes if name not in settled]):
        notes.append(f"the old credential stands until new bundles are installed on {', '.join(behind)}")
    return Deployment(changes.done, hosts, notes)


def _uninstall(args: argparse.Namespace, testbed: Testbed, nodes: list[Node], words: list[str]) -> Deployment:
    if args.renew or args.revoke:
        raise InputError(
            "--uninstall changes no credential; give --renew or --revoke in a command of its own"
        )
    hosts = {}
    with tempfile.TemporaryDirectory() as scratch:
        for node in reversed(nodes):
            hosts[node.name] = _visit(args, words, node, write_uninstaller(testbed, node, Path(scratch)))
    return Deployment([], hosts, [])


def _ssh_words(args: argparse.Namespace, testbed: Testbed, nodes: list[Node]) -> list[str]:
    if not (args.install or args.uninstall):
        return []
    if not any(node.ssh for node in nodes):
        raise InputError(f'{testbed.path}: no chosen node has an address; give each ssh = "user@host"')
    for node in nodes:
        if node.ssh and (node.ssh.startswith("-") or " " in node.ssh):
            raise InputError(
                f'{testbed.path}: nodes.{node.name}.ssh: write it like "user@host" or '
                '"ssh://user@host:8022"; options go in ~/.ssh/config or --ssh'
            )
    try:
        words = shlex.split(args.ssh)
    except ValueError as error:
        raise InputError(f"--ssh {args.ssh!r}: {error}; fix its quotes") from error
    if not (words and shutil.which(words[0])):
        raise InputError(f"--ssh: there is no command {args.ssh!r}; install OpenSSH's client")
    return words


def _visit(args: argparse.Namespace, words: list[str], node: Node, bundle: Path) -> HostResult:
    verb = "uninstall" if args.uninstall else "install"
    if not (words and node.ssh):
        if args.uninstall:
            return HostResult("left: run `sh install.sh uninstall` in its bundle, on the host")
        made = "made: copy it to the host, and run `sh install.sh` in it"
        return HostResult("would be made" if args.dry_run else made)
    if args.dry_run:
        for command in ssh.commands(words, node.ssh, bundle, args.uninstall):
            say(f"Would run: {shlex.join(command)}")
        return HostResult(f"would {verb} on {node.ssh}")
    say(f"\n== {node.name}: {verb}ing on {node.ssh}")
    status = ssh.send_and_run(words, node.ssh, bundle, args.uninstall)
    state = STATES.get(status, f"failed with status {status}; see above") if status else f"{verb}ed"
    installed = not args.uninstall and status in (0, DOCTOR_FAILED)
    return HostResult(state, installed=installed, failed=status != 0)
