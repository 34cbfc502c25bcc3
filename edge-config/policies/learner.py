"""Q-learning: trained in the simulator, and then run anywhere. Copy this file to a folder of your own.

python learner.py RUN_FOLDER                     # needs the gym extra; writes learner.json beside this file
ecomobifog lab TESTBED --strategy learner.py
"""

import json
import random
import sys
from collections import Counter, defaultdict
from pathlib import Path

from ecomobifog.policy import Frame, Policy, Route, TestbedView

TABLE = Path(__file__).with_suffix(".json")
EPISODES, FRAMES, DISCOUNT, EXPLORATION = 60, 300, 0.5, 0.1


def state_of(size_bytes: float, last_node: str) -> str:
    """The last node matters, since a radio that is awake is cheaper to use."""
    return f"{int(size_bytes).bit_length()} {last_node}"


class Learner(Policy):
    def __init__(self) -> None:
        if not TABLE.exists():
            raise FileNotFoundError(f"{TABLE} is missing; train first, with: python {__file__} RUN_FOLDER")
        table = json.loads(TABLE.read_text(encoding="utf-8"))
        self.routes = {state: Route(*route, moves_states=True) for state, route in table.items()}
        self.last_node = ""

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        route = self.routes.get(state_of(frame.size_bytes, self.last_node))
        if route is None or not testbed.nodes.keys() >= route.speeds_hz.keys():
            route = Route({}, moves_states=True)
        self.last_node = next(iter(route.speeds_hz), testbed.mobile)
        return route


def train(folder: str) -> None:
    from ecomobifog.simulator.gym import StreamEnv  # only now, since a mobile needs no Gymnasium

    env, draw, visits = StreamEnv(folder, frames=FRAMES), random.Random(0), Counter[tuple[str, int]]()
    actions = range(len(env.routes))
    values: dict[str, list[float]] = defaultdict(lambda: [0.0] * len(actions))  # hopeful, so all are tried
    for episode in range(EPISODES):
        state, over = state_of(env.reset(seed=episode)[0][0], ""), False
        while not over:
            own = values[state]
            action = draw.choice(actions) if draw.random() < EXPLORATION else own.index(max(own))
            observation, reward, _, over, _ = env.step(action)
            [node] = env.routes[action].speeds_hz
            following = state if over else state_of(observation[0], node)
            visits[state, action] += 1
            target = reward + DISCOUNT * max(values[following])
            own[action] += (target - own[action]) / visits[state, action] ** 0.7
            state = following
    best = {state: env.routes[own.index(max(own))] for state, own in values.items()}
    table = {state: (route.placement, route.speeds_hz) for state, route in best.items()}
    TABLE.write_text(json.dumps(table, indent=1), encoding="utf-8")


if __name__ == "__main__":
    train(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
