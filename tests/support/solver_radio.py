"""A radio's energy, found by walking its states in time. It shares no code with the solver."""

import itertools


class RadioWalk:
    """One radio that `share` of the frames use, in evenly spaced bursts."""

    def __init__(self, radio, interval_s, share, burst_frames):
        self.server = radio["server"]
        self.base_w, self.tail_s = radio.get("base_power", 0), radio.get("tail", 0)
        self.wake_s, self.wake_w = radio.get("wake_time", 0), radio.get("wake_power", self.base_w)
        self.share, self.stay_awake_j = max(share, 1e-18), self.base_w * interval_s
        # Frames further apart than the tail are each a burst of their own.
        count = burst_frames if interval_s <= self.tail_s else 1
        self.starts_s, self.frames = [k * interval_s for k in range(count)], count / self.share
        starts_s = [*self.starts_s, self.frames * interval_s]
        self.sleeps = any(b - a > self.tail_s * (1 + 1e-12) for a, b in itertools.pairwise(starts_s))

    def states(self, air_s):
        """Each (state, seconds) of one burst, from sleep back to sleep."""
        state = "asleep"
        for start_s, next_s in itertools.pairwise([*self.starts_s, float("inf")]):
            if state == "asleep":
                yield "waking", self.wake_s
            now_s = min(start_s + air_s, next_s)
            yield "sending", now_s - start_s
            yield "tail", min(self.tail_s, next_s - now_s)
            state = "asleep" if next_s - now_s > self.tail_s * (1 + 1e-12) else "tail"

    def mean_j(self, mean_air_s):
        states = self.states(mean_air_s / self.share)
        return (
            sum(s * (self.wake_w if state == "waking" else self.base_w) for state, s in states) / self.frames
        )

    def mean_wake_s(self):
        return sum(s for state, s in self.states(0) if state == "waking") / self.frames
