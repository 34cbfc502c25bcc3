"""Run at install, since a server loads an app only when asked: too late to find a missing library.

`deploy` runs it too, to cut the networks of a phone.
"""

import contextlib
import os
import sys
import tempfile

from ecomobifog.common.errors import InputError
from ecomobifog.policy.loading import make_policy, policy_file, strategy_named
from ecomobifog.tasks.errors import AppError
from ecomobifog.tasks.loader import load_app
from ecomobifog.testbed.file import load_testbed
from ecomobifog.testbed.model import Testbed


def policy_fault(testbed: Testbed) -> str | None:
    """Why the policy file that [stream] names does not load, if it names one."""
    if policy_file(strategy := testbed.stream.strategy):
        try:
            with contextlib.redirect_stdout(sys.stderr):  # It may print as it loads.
                make_policy(strategy_named(strategy, testbed.app_folder))
        except InputError as error:
            return str(error)
    return None


def main(path: str) -> int:
    testbed, status = load_testbed(path), 0
    for app in testbed.apps:
        try:
            load_app(app, testbed.app_folder)
        except AppError as error:
            print(f"{app} does not load here: {error}. Its libraries go in requirements.txt, beside it.")
            status = 1
    if why := policy_fault(testbed):
        print(f"The policy does not load here: {why}. Its libraries go in requirements.txt, beside the app.")
        status = 1
    return status


if __name__ == "__main__":
    # Loading an app cuts its networks, and outside its service the node's user has no state folder.
    with tempfile.TemporaryDirectory(dir="/var/tmp" if os.access("/var/tmp", os.W_OK) else None) as state:
        os.environ["ECOMOBIFOG_STATE"] = "".join(sys.argv[2:]) or state
        sys.exit(main(sys.argv[1]))
