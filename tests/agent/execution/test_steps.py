import random
from dataclasses import replace

import pytest

from ecomobifog.agent.execution.router import MAX_ATTEMPTS, FrameRouter
from ecomobifog.agent.execution.workers.slots import assign_slots
from ecomobifog.agent.protocol.notices import DataFlow, Ticket
from ecomobifog.agent.protocol.requests import Apply
from ecomobifog.results.trace import TaskRun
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


def part(steps, node, scheduling):
    own = [step for step in steps if step.node == node]
    return Apply(
        plan=1,
        steps=own,
        route=steps,
        service="seq",
        sequential=scheduling == "sts",
        dataflow=scheduling == "dataflow",
        returns_records=scheduling == "pts",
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


def play(graph, steps, rng, scheduling, skipping=()):
    """Deliver messages in any order. Returns the tasks called, the messages, and the most steps ready."""
    routers = {node: FrameRouter(node, graph) for node in NODES}
    for node, router in routers.items():
        router.add_plan(part(steps, node, scheduling))
    wires, ready, ran, sent, most = [], [], [], [], 0

    def post(node, attempt, sends, traced=True):
        wires.extend(
            (node, send.peer, attempt.message(send, 0, traced and send is sends[-1])) for send in sends
        )
        sent.extend((node, send.peer, name) for send in sends for name in send.names or [TURN])

    node, attempt = "mobile", routers["mobile"].receive(ticket_of(1), {"frame": b"x"}, DataFlow(committed={}))
    while True:
        while attempt and (step := routers[node].next_step(attempt)):
            ready.append((node, attempt, step))
        most = max(most, len(ready))
        if wires and (not ready or rng.random() < 0.5):
            sender, node, data = wires.pop(rng.randrange(len(wires)))
            if (attempt := routers[node].take(sender, data, 0, 0)) and node == "mobile":
                post(node, attempt, routers[node].relayed(attempt, data), traced=False)
        elif ready:
            node, attempt, step = ready.pop(rng.randrange(len(ready)))
            values, runs = dict(attempt.values), []
            for task in step.tasks:
                spec = graph.tasks[task]
                called = not any(values.get(name) == b"" for name in spec.inputs if name not in spec.optional)
                assert not called or values.keys() >= set(spec.inputs)
                values[task] = b"x" if called and task not in skipping else b""
                ran += [task] * called
                runs += [TaskRun(node, task, 0, 0, 0, 0, len(values[task]), 1, 1)] * called
            outputs = {name: values[name] for name in step.keeps}
            post(node, attempt, routers[node].ran(attempt, step, outputs, runs, {}))
            if routers[node].finish(attempt, step) and node == "mobile":
                assert sorted(run.task for run in attempt.tasks) == sorted(ran)
                uploads = sum(each.outputs for each in attempt.transfers if each.sender == node)
                left = sum(sender == node and name[0] != TURN for sender, _, name in sent)
                assert uploads == left or scheduling == "sts"
                skipped = graph.skipped_with(skipping)
                assert all(
                    bool(attempt.values[name]) == (name not in skipped) for name in graph.sinks["show"]
                )
                ran.append("show")
        else:
            return ran, sent, most


@pytest.mark.parametrize("scheduling", ["sts", "pts", "dataflow"])
def test_any_placement_runs_each_task_once_and_sends_each_output_once(scheduling):
    for seed in range(300):
        rng = random.Random(seed)
        graph = random_graph(rng)
        placement = {task: rng.choice(NODES) for task in graph.tasks}
        steps = cut_into_steps(graph, placement, "mobile", scheduling)
        if scheduling == "sts":
            steps = pass_the_turn(steps, "mobile", lambda a, b, seed=seed: seed % 2)
        ran, sent, most = play(graph, steps, rng, scheduling)
        assert sorted(ran[:-1]) == sorted(graph.tasks)
        assert ran[-1] == "show"
        where = placement | {"frame": "mobile", "show": "mobile"}
        edges = [(n, t) for t, spec in graph.tasks.items() for n in spec.inputs] + [
            (n, "show") for n in graph.sinks["show"]
        ]
        needed = {(where[a], where[b], a) for a, b in edges if where[a] != where[b]}
        assert sorted(m for m in sent if m[2][0] != TURN) == sorted(needed)
        assert most == 1 or scheduling != "sts"


@pytest.mark.parametrize("scheduling", ["sts", "pts", "dataflow"])
def test_a_skip_sends_no_data_and_wakes_no_server_that_it_leaves_without_work(scheduling):
    for seed in range(600):
        rng = random.Random(seed)
        graph = replace(random_graph(rng), features=("skip",))
        for name, task in graph.tasks.items():
            graph.tasks[name] = replace(task, optional=tuple(n for n in task.inputs if rng.random() < 0.25))
        placement, gate = {task: rng.choice(NODES) for task in graph.tasks}, rng.choice(list(graph.tasks))
        skipping = {gate, rng.choice(list(graph.tasks))} if seed % 3 else {"t0"}
        placement["t0"] = placement["t0"] if seed % 3 else "mobile"
        steps = cut_into_steps(graph, placement, "mobile", scheduling)
        if scheduling == "sts":
            steps = pass_the_turn(steps, "mobile", lambda a, b, seed=seed: seed % 2)
        ran, sent, most = play(graph, steps, rng, scheduling, skipping)
        skipped = graph.skipped_with(skipping)
        assert set(graph.tasks) - skipped <= set(ran) <= {*graph.tasks, "show"} - (skipped - skipping)
        assert len(ran) == len(set(ran))
        assert ran[-1] == "show"
        assert skipped.isdisjoint(name for _, _, name in sent)
        assert most == 1 or scheduling != "sts"
        if seed % 3 == 0 and scheduling != "dataflow":  # The mobile knows before it sends anything.
            assert {peer for _, peer, _ in sent} <= {
                "mobile",
                *(placement[task] for task in graph.tasks if task not in skipped),
            }


def chains(graph, **placement):
    return cut_into_steps(graph, dict.fromkeys(graph.tasks, "mobile") | placement, "mobile", "dataflow")


def test_under_dataflow_branches_are_steps_of_their_own_and_are_ready_together():
    graph = graph_of({"a": ["frame"], "b": ["frame"], "a2": ["a", "frame"], "c": ["a2", "b"], "d": ["c"]})
    assert [step.tasks for step in chains(graph)] == [[], ["a", "a2"], ["b"], ["c", "d"], []]
    router = FrameRouter("mobile", graph)
    router.add_plan(part(chains(graph), "mobile", "dataflow"))
    attempt = router.receive(ticket_of(1), {"frame": b"x"})
    assert [step.tasks for step in iter(lambda: router.next_step(attempt), None)] == [[], ["a", "a2"], ["b"]]


def test_under_dataflow_the_tasks_of_a_state_are_cut_from_the_others_and_keep_their_order():
    graph = graph_of({"a": ["frame"], "b": ["a"], "c": ["frame"], "d": ["c"]})
    for name in "bc":
        graph.tasks[name] = replace(graph.tasks[name], states=("kept",))
    assert [step.tasks for step in chains(graph)] == [[], ["a"], ["b"], ["c"], ["d"], []]
    for seed in range(20):
        assert play(graph, chains(graph), random.Random(seed), "dataflow")[0] == [*"abcd", "show"]


def test_under_dataflow_a_frame_is_not_sent_before_its_gate_has_let_it_through():
    graph = replace(graph_of({"gate": ["frame"], "far": ["frame", "gate"]}), features=("skip",))
    assert play(graph, chains(graph, far="fog"), random.Random(0), "dataflow", {"gate"})[1] == []


def test_servers_with_no_link_pass_the_turn_through_the_mobile():
    graph = graph_of({"a": ["frame"], "b": ["frame"]})
    steps = pass_the_turn(
        cut_into_steps(graph, {"a": "fog", "b": "cloud"}, "mobile"), "mobile", lambda a, b: False
    )
    assert [step.node for step in steps] == ["mobile", "fog", "mobile", "cloud", "mobile"]


def test_stale_values_are_refused_and_open_tries_are_bounded():
    router = FrameRouter("fog", graph_of({"a": ["frame"]}))
    router.add_plan(part([Step(node="fog", needs=["never"])], "fog", "pts"))
    assert router.receive(ticket_of(1, plan=2), {}) is None
    tries = [router.receive(ticket_of(number), {}) for number in range(1, 1000)]
    assert sum(map(router.wants, tries)) == MAX_ATTEMPTS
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
