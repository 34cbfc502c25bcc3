import random
from dataclasses import replace

import pytest

from ecomobifog.agent.execution.router import MAX_TRIES, FrameRouter
from ecomobifog.agent.execution.workers.slots import assign_slots
from ecomobifog.agent.protocol.notices import Ticket
from ecomobifog.agent.protocol.requests import Apply
from ecomobifog.tasks.graph import Graph, TaskSpec
from ecomobifog.tasks.steps import TURN, Step, cut_into_steps, pass_the_turn

NODES = ["mobile", "fog", "cloud"]


def graph_of(inputs, priorities=None):
    tasks = {
        name: TaskSpec(tuple(needs), None, (priorities or {}).get(name, 1)) for name, needs in inputs.items()
    }
    used = {name for needs in inputs.values() for name in needs}
    return Graph("g", "", "frame", None, False, tasks, {"show": tuple(t for t in tasks if t not in used)})


def ticket_of(number, plan=1):
    return Ticket(run="r", plan=plan, frame=0, number=number, patient=False)


def part(steps, node, sequential=True):
    own = [step for step in steps if step.node == node]
    return Apply(
        plan=1,
        steps=own,
        route=steps,
        service="seq",
        sequential=sequential,
        speed_hz=None,
        limit_s=1,
        patient_limit_s=1,
        rates={},
    )


def random_graph(rng):
    inputs = {}
    for number in range(rng.randint(1, 12)):
        known = ["frame", *inputs]
        inputs[f"t{number}"] = rng.sample(known, rng.randint(1, min(3, len(known))))
    return graph_of(inputs)


def play(graph, steps, rng, sequential, skipping=()):
    """Deliver messages in any order. Returns the tasks called, the messages, and the most steps ready."""
    routers = {node: FrameRouter(node, graph) for node in NODES}
    for node, router in routers.items():
        router.add_plan(part(steps, node, sequential))
    wires, ready, ran, sent, most = [], [], [], [], 0

    def post(node, attempt, sends):
        wires.extend((node, send.peer, attempt.message(send, 0, False)) for send in sends)
        sent.extend((node, send.peer, name) for send in sends for name in send.names or [TURN])

    node, attempt = "mobile", routers["mobile"].receive(ticket_of(1), {"frame": b"x"})
    while True:
        if attempt and (step := routers[node].next_step(attempt)):
            ready.append((node, attempt, step))
        most = max(most, len(ready))
        if wires and (not ready or rng.random() < 0.5):
            sender, node, data = wires.pop(rng.randrange(len(wires)))
            if (attempt := routers[node].take(sender, data, 0, 0)) and node == "mobile":
                post(node, attempt, routers[node].relayed(attempt, data))
        elif ready:
            node, attempt, step = ready.pop(rng.randrange(len(ready)))
            values = dict(attempt.values)
            for task in step.tasks:
                spec = graph.tasks[task]
                called = not any(values.get(name) == b"" for name in spec.inputs if name not in spec.optional)
                assert not called or values.keys() >= set(spec.inputs)
                values[task] = b"x" if called and task not in skipping else b""
                ran += [task] * called
            post(
                node, attempt, routers[node].ran(attempt, {name: values[name] for name in step.keeps}, (), {})
            )
            if routers[node].finish(attempt) and node == "mobile":
                skipped = graph.skipped_with(skipping)
                assert all(
                    bool(attempt.values[name]) == (name not in skipped) for name in graph.sinks["show"]
                )
                ran.append("show")
        else:
            return ran, sent, most


@pytest.mark.parametrize("sequential", [True, False])
def test_any_placement_runs_each_task_once_and_sends_each_output_once(sequential):
    for seed in range(300):
        rng = random.Random(seed)
        graph = random_graph(rng)
        placement = {task: rng.choice(NODES) for task in graph.tasks}
        steps = cut_into_steps(graph, placement, "mobile")
        if sequential:
            steps = pass_the_turn(steps, "mobile", lambda a, b, seed=seed: seed % 2)
        ran, sent, most = play(graph, steps, rng, sequential)
        assert sorted(ran[:-1]) == sorted(graph.tasks)
        assert ran[-1] == "show"
        where = placement | {"frame": "mobile", "show": "mobile"}
        edges = [(n, t) for t, spec in graph.tasks.items() for n in spec.inputs] + [
            (n, "show") for n in graph.sinks["show"]
        ]
        needed = {(where[a], where[b], a) for a, b in edges if where[a] != where[b]}
        assert sorted(m for m in sent if m[2][0] != TURN) == sorted(needed)
        assert most == 1 or not sequential


@pytest.mark.parametrize("sequential", [True, False])
def test_a_skip_sends_no_data_and_wakes_no_server_that_it_leaves_without_work(sequential):
    for seed in range(600):
        rng = random.Random(seed)
        graph = random_graph(rng)
        for name, task in graph.tasks.items():
            graph.tasks[name] = replace(task, optional=tuple(n for n in task.inputs if rng.random() < 0.25))
        placement, gate = {task: rng.choice(NODES) for task in graph.tasks}, rng.choice(list(graph.tasks))
        skipping = {gate, rng.choice(list(graph.tasks))} if seed % 3 else {"t0"}
        placement["t0"] = placement["t0"] if seed % 3 else "mobile"
        steps = cut_into_steps(graph, placement, "mobile")
        if sequential:
            steps = pass_the_turn(steps, "mobile", lambda a, b, seed=seed: seed % 2)
        ran, sent, most = play(graph, steps, rng, sequential, skipping)
        skipped = graph.skipped_with(skipping)
        assert set(graph.tasks) - skipped <= set(ran) <= {*graph.tasks, "show"} - (skipped - skipping)
        assert len(ran) == len(set(ran))
        assert "show" in ran
        assert skipped.isdisjoint(name for _, _, name in sent)
        assert most == 1 or not sequential
        if seed % 3 == 0:  # The mobile knows before it sends anything.
            assert {peer for _, peer, _ in sent} <= {
                "mobile",
                *(placement[task] for task in graph.tasks if task not in skipped),
            }


def test_servers_with_no_link_pass_the_turn_through_the_mobile():
    graph = graph_of({"a": ["frame"], "b": ["frame"]})
    steps = pass_the_turn(
        cut_into_steps(graph, {"a": "fog", "b": "cloud"}, "mobile"), "mobile", lambda a, b: False
    )
    assert [step.node for step in steps] == ["mobile", "fog", "mobile", "cloud", "mobile"]


def test_stale_values_are_refused_and_open_tries_are_bounded():
    router = FrameRouter("fog", graph_of({"a": ["frame"]}))
    router.add_plan(part([Step(node="fog", needs=["never"])], "fog", sequential=False))
    assert router.receive(ticket_of(1, plan=2), {}) is None
    tries = [router.receive(ticket_of(number), {}) for number in range(1, 1000)]
    assert sum(map(router.wants, tries)) == MAX_TRIES
    router.raise_floor(999)
    assert [attempt for attempt in tries if router.wants(attempt)] == tries[-1:]
    assert router.receive(ticket_of(5), {}) is None


def test_under_wps_branches_get_workers_of_their_own_weighted_by_priority():
    graph = graph_of(
        {"a": ["frame"], "b": ["frame"], "c": ["frame"], "d": ["a", "b"]}, {"a": 3, "b": 3, "d": 3}
    )
    slots = assign_slots(graph, list(graph.tasks))
    assert slots["d"] == slots["a"] != slots["b"]
    assert 1.25 ** (slots["c"].nice - slots["a"].nice) == pytest.approx(3, rel=0.12)
