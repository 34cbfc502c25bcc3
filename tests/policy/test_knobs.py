"""The planner trades agreement for energy, down to the floor, in the simulator."""

import statistics
from dataclasses import replace

import knobs

from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.simulator.playing import Simulation

FLOOR = 0.85


class Watched(Simulation):
    def __init__(self, *arguments):
        self.checked = []
        self.settings, self.qualities, self.late = {}, {}, set()
        super().__init__(*arguments)

    def frame(self, outcome, charge):
        super().frame(outcome, charge)
        if outcome.status == "done":
            self.settings[outcome.frame] = setting = outcome.plan.setting
            self.qualities[outcome.frame] = self.world.scene.workload.at(outcome.frame, setting).quality
        if outcome.late:
            self.late.add(outcome.frame)

    def compared(self, comparison):
        super().compared(comparison)
        self.checked.append(comparison.frame)

    @property
    def comparisons(self):
        return self.world.shell.core.view.profile.comparisons


def one_knob(*agreements):
    """Each value halves the bits and the work."""
    return {(at, 0, 0): knobs.Row(200e6 / 2**at, 0.5**at, 0.5**at, its) for at, its in enumerate(agreements)}


def play(table, frames, floor=FLOOR, change=lambda scene, options: (scene, options)):
    run = Watched(*change(*knobs.case(table, 1, frames, floor))).play()
    assert not run.warnings
    return run


def test_it_settles_on_the_cheapest_setting_that_keeps_the_floor():
    run = play(one_knob(1, 0.98, 0.94, 0.7, 0.5), 200)
    assert run.settings[199] == (2, 0, 0)
    assert max(run.settings.values()) == (2, 0, 0)


def test_without_a_floor_or_with_a_floor_of_one_nothing_is_compared():
    for floor in (None, 1.0):
        run = play(one_knob(1, 1, 1), 30, floor)
        assert set(run.settings.values()) == {(0, 0, 0)}
        assert run.comparisons.answered == 0


def test_three_knobs_of_five_values_are_not_all_tried():
    run = play(knobs.drawn(1), 400)
    assert len(run.comparisons.ratios) < 125 / 2
    assert run.settings[399] != (0, 0, 0)
    assert statistics.mean(run.qualities.values()) >= FLOOR


def test_it_returns_to_a_better_setting_when_the_scene_gets_harder():
    easy, hard = one_knob(1, 0.99, 0.97, 0.95), one_knob(1, 0.95, 0.7, 0.5)

    def harder(scene, options):
        before, after = scene.workload.costs, knobs.case(hard, 1, 1, FLOOR)[0].workload.costs
        scene.workload.costs_at = lambda number, setting: (before if number < 300 else after)(number, setting)
        return scene, options

    run = play(easy, 600, change=harder)
    assert run.settings[299] == (3, 0, 0)
    assert max(run.settings[number] for number in range(380, 600)) == run.settings[599] == (1, 0, 0)


def test_frames_that_miss_beside_one_comparison_by_chance_do_not_delay_the_checks():
    def stalling(scene, options):
        scene.nodes["fog"].stretch = lambda number: 200.0 if number == last + 1 else 1.0
        return scene, options

    table = one_knob(1, 0.99, 0.97, 0.95)
    last = play(table, 150).checked[-1]
    run = play(table, 220, change=stalling)
    assert last + 1 in run.late
    assert [frame for frame in run.checked if last + 1 < frame < last + 50]


def test_a_fading_link_takes_it_to_the_floor_and_never_below():
    """Only the fog's energy counts, and that is least at the reference, so no saving leads it there."""
    table = {setting: row._replace(search=1.0) for setting, row in one_knob(1, 0.98, 0.95, 0.6).items()}

    def fading(rate_bps):
        def change(scene, options):
            stream = replace(options.stream, objective={"mobile": 0, "fog": 1, "cloud": 1})
            fade = Condition(60, "fog", "on", rate_bps)
            return scene, replace(options, stream=stream, conditions=(fade,))

        return change

    run = play(table, 400, change=fading(90e6))
    kept = [run.settings.get(number) == (2, 0, 0) and number not in run.late for number in range(220, 400)]
    assert kept.count(False) <= 6  # Each check makes two frames late, and they pause after the third.
    assert (3, 0, 0) not in play(table, 260, change=fading(40e6)).settings.values()


def test_a_setting_that_raises_is_left_out_and_the_next_is_used():
    run = play(one_knob(1, 0.98, 0.97, 0.96) | {(3, 0, 0): None}, 150)
    assert run.world.shell.core.view.profile.ruled_out.keys() == {(3, 0, 0)}
    assert len(run.settings) == 150
    assert run.settings[149] == (2, 0, 0)
