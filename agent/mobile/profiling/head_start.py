"""A CPU quota's free first burst: after a rest, a step spends one period's quota without waiting."""

from collections.abc import Sequence

from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.agent.protocol.requests import Quota
from ecomobifog.results.trace import TaskRun


def head_start_s(cpu_s: float, quota: Quota) -> float:
    """How much sooner than `cpu_s / share` such a step ends."""
    return min(cpu_s, quota.cpu_s) * (1 / quota.share - 1)


def without_head_starts(runs: Sequence[TaskRun], plan: AppliedPlan) -> Sequence[TaskRun]:
    """The runs as if each had waited for all of its CPU time, so that costs hold at any other speed too."""
    if not plan.quotas:
        return runs
    by_task = {run.task: run for run in runs}
    for step in plan.steps:
        if quota := plan.quotas.get(step.node):
            left_s = quota.cpu_s
            for task in step.tasks:
                if left_s > 0 and (run := by_task.get(task)):
                    gained_s = head_start_s(min(run.cpu_s, left_s), quota)
                    by_task[task], left_s = run._replace(busy_s=run.busy_s + gained_s), left_s - run.cpu_s
    return list(by_task.values())
