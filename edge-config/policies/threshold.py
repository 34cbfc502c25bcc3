"""Send large frames to a fog, and keep small ones on the mobile.

ecomobifog simulate RUN_FOLDER --strategy threshold.py
"""

from ecomobifog.policy import Frame, Policy, Route, TestbedView

LARGE_BYTES = 10_000


class SizeThreshold(Policy):
    profiles = False  # It reads no measurement, so none is paid for.

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        fogs = [name for name, node in testbed.nodes.items() if node.tier == "fog"]
        if frame.size_bytes < LARGE_BYTES or not fogs:
            return Route({}, moves_states=True)
        return Route(dict.fromkeys(testbed.nodes[fogs[0]].tasks, fogs[0]), moves_states=True)
