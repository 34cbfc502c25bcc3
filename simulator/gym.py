"""A recorded run as a Gymnasium environment. One step is one frame. See docs/reference/simulator.md."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecomobifog.common.errors import InputError, nearest
from ecomobifog.policy.interface import Frame, Policy, Result, Route
from ecomobifog.policy.simple import all_on, can_take
from ecomobifog.policy.view import TestbedView
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.recording import Recording
from ecomobifog.simulator.shell import SimShell

try:
    import gymnasium
except ImportError as error:
    raise ImportError('Gymnasium is missing; run pip install ".[gym]" in the project\'s folder') from error

__all__ = ["StreamEnv"]

Observation = NDArray[np.float32]


class _Agent(Policy):
    """Gives each frame the route of its step. While that is out of reach, the frame stays on the mobile."""

    def __init__(self) -> None:
        self.chosen: dict[int, Route] = {}  # for the frames under way
        self.results: list[Result] = []  # since the step began

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        route = self.chosen[frame.number]
        if testbed.nodes.keys() >= {*route.placement.values(), *route.speeds_hz}:
            return route
        return Route(all_on(testbed.mobile, testbed), moves_states=True, fallback=True)

    def observe(self, result: Result) -> None:
        if self.chosen.pop(result.number, None):  # A dropped frame had no step.
            self.results.append(result)


class StreamEnv(gymnasium.Env[Observation, np.int64]):
    """An action is an index into `routes`. The reward is minus the joules and a price for each miss."""

    _simulation: Simulation
    _shell: SimShell
    _last: Result

    def __init__(
        self,
        folder: str | Path,
        routes: Sequence[Route] | None = None,
        *,
        frames: int | None = None,
        deadline_s: float | None = None,
        miss_price_j: float = 10.0,
    ) -> None:
        self._recording, self._miss_price_j = Recording(Path(folder)), miss_price_j
        options = self._recording.options
        if (frames is not None and frames < 1) or (deadline_s is not None and not deadline_s > 0):
            raise InputError("`frames` and `deadline_s` must be above zero; leave one out for the run's own")
        deadline_s = deadline_s or options.stream.deadline_s
        stream = replace(options.stream, strategy="exact", deadline_s=deadline_s, quality=None)
        self._options = replace(options, stream=stream, frames=frames or options.frames)
        self._begin(first_frame=0, seed=0)
        nodes = self._simulation.world.scene.nodes
        self._weights = {name: stream.weight(node.offer.tier) for name, node in nodes.items()}
        self.routes = tuple(self._whole_routes() if routes is None else routes)
        if not (self.routes and all(isinstance(route, Route) for route in self.routes)):
            raise InputError("`routes` must be a list of at least one Route; leave it out for the usual ones")
        for route in self.routes:
            for name in {*route.placement.values(), *route.speeds_hz} - nodes.keys():
                raise InputError(f"{route.origin}: {name!r} is not a node; {nearest(str(name), nodes)}")
        self.action_space = gymnasium.spaces.Discrete(len(self.routes))
        most = np.array([*[np.finfo(np.float32).max] * 3, 1], np.float32)
        self.observation_space = gymnasium.spaces.Box(np.zeros_like(most), most)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Each episode starts at a frame of the recording that is drawn at random."""
        super().reset(seed=seed)
        self._begin(*map(int, self.np_random.integers([self._recording.frames, 2**31])))
        return self._observation(), {}

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        shell, agent = self._shell, self._agent
        if (frame := shell.next_frame) is None:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset()")
        if not self.action_space.contains(action):
            raise InputError(f"{action!r} is not an action; give an integer below {len(self.routes)}")
        agent.chosen[frame.number], agent.results = self.routes[action], []
        shell.go_on()
        self._play_to_next_frame()
        dropped = (shell.next_frame.number if shell.next_frame else shell.frames_given) - frame.number - 1
        missed = dropped + sum(not result.on_time for result in agent.results)
        energy_j = sum(map(self._energy_j, agent.results))
        self._last = agent.results[-1] if agent.results else self._last
        info = {"energy_simulated_j": energy_j, "missed": missed, "results": tuple(agent.results)}
        return self._observation(), -float(energy_j + self._miss_price_j * missed), False, shell.ended, info

    def _begin(self, first_frame: int, seed: int) -> None:
        self._agent, self._last = _Agent(), Result(number=-1, status="done", on_time=True)
        scene, options = self._recording.scene(first_frame), replace(self._options, seed=seed)
        self._simulation = Simulation(scene, options, self._agent)
        self._shell = self._simulation.world.shell
        self._shell.paused = True
        self._play_to_next_frame()

    def _play_to_next_frame(self) -> None:
        self._simulation.world.clock.run_until(lambda: self._shell.next_frame or self._shell.ended)
        if self._simulation.warnings:  # Otherwise an agent would learn the fallback's rewards.
            raise InputError(self._simulation.warnings[0])

    def _whole_routes(self) -> list[Route]:
        """All that may run on one node, at each of that node's steps."""
        testbed = self._shell.core.view.testbed
        return [
            Route(placement, {name: speed_hz}, moves_states=True)
            for name, node in testbed.nodes.items()
            if name in (placement := all_on(name, testbed)).values() and can_take(placement, testbed)
            for speed_hz in node.steps_hz
        ]

    def _energy_j(self, result: Result) -> float:
        return sum(self._weights[node] * joules for node, joules in result.energy_by_node_j.items())

    def _observation(self) -> Observation:
        frame, last = self._shell.next_frame, self._last
        size_bytes = len(frame.value) if frame else 0
        return np.array([size_bytes, last.time_s or 0, last.energy_j or 0, not last.on_time], np.float32)


gymnasium.register("ecomobifog/Stream-v0", entry_point=f"{__name__}:StreamEnv")
