"""What a version of the agent can do beyond release 3aeca13. A server lists it in each pong."""

from collections.abc import Collection

from ecomobifog.tasks.graph import FEATURES as APP_FEATURES

# Its solver reads the problem keys for frames that differ.
FRAME_KINDS = "frame-kinds"
# It keeps a clone with no heartbeats, for as long as the mobile's connection to its broker lasts.
QUIET = "quiet"
# It acknowledges the segments of a long message. Pings and beats list this too.
WINDOW = "window"
# It follows a script for its backhauls.
SCRIPTS = "scripts"
# It holds several routes, each with its own speed, and boosts a step that runs long.
ROUTES = "routes"
# It runs the steps of a frame, and of several frames, at once.
DATAFLOW = "dataflow"

FEATURES = (*APP_FEATURES, FRAME_KINDS, QUIET, WINDOW, SCRIPTS, ROUTES, DATAFLOW)


def shortfall(server: str, offered: Collection[str], used: Collection[str]) -> str | None:
    """Why this server cannot run an app that uses these features, if it cannot."""
    missing = [APP_FEATURES[feature] for feature in used if feature not in offered]
    if not missing:
        return None
    return f"{server} runs an older release, and the app uses {' and '.join(missing)}; upgrade it"
