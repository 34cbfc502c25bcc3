"""The arguments of the commands that look at this host, with or without a testbed file."""

import argparse
from pathlib import Path

from ecomobifog.common.errors import InputError
from ecomobifog.common.sysfs import SYSFS
from ecomobifog.testbed.file import load_testbed
from ecomobifog.testbed.model import Node, Testbed


def add_node_arguments(
    parser: argparse.ArgumentParser, sysfs_help: str = "read this folder instead of /sys"
) -> None:
    parser.add_argument("testbed", nargs="?", metavar="TESTBED", help="the testbed file, if there is one yet")
    parser.add_argument("--node", help="the node that this host is (default: the only mobile)")
    parser.add_argument("--sysfs", type=Path, default=SYSFS, metavar="DIR", help=sysfs_help)


def chosen_node(args: argparse.Namespace, is_bundle: bool = False) -> tuple[Testbed | None, Node]:
    if args.sysfs != SYSFS and not args.sysfs.is_dir() and not is_bundle:
        raise InputError(f"--sysfs {args.sysfs}: is not a folder; check the path")
    if args.testbed is None:
        if args.node:
            raise InputError("--node names a node of a testbed; give the testbed file too")
        return None, Node(name="this host", tier="mobile")
    testbed = load_testbed(args.testbed)
    if args.node is None and len(testbed.mobiles) > 1:
        raise InputError(
            f"{testbed.path}: say which node this host is, with --node: {', '.join(testbed.nodes)}"
        )
    return testbed, testbed.node(args.node) if args.node else testbed.mobiles[0]
