"""A clone is not charged for the time that it waits while other workers have the cores. No I/O."""

from ecomobifog.results.trace import TaskRun


def without_queueing(
    runs: list[TaskRun], queued_s: float, under_quota: bool, cores: int = 1
) -> list[TaskRun]:
    """Otherwise two mobiles would pay for one busy core, and each would take its tasks to have grown.

    Some kernels count a quota's pauses as queueing. Those are the clone's own speed, so they stay.
    """
    computing_s = [run.cpu_s / min(run.share, 1) / cores for run in runs]
    if under_quota:
        queued_s -= sum(computing_s) - sum(run.cpu_s for run in runs) / cores
    idle_s = [max(run.busy_s - its_s, 0) for run, its_s in zip(runs, computing_s, strict=True)]
    if queued_s <= 0 or not any(idle_s):
        return runs
    part = min(queued_s / sum(idle_s), 1)
    return [run._replace(busy_s=run.busy_s - part * its_s) for run, its_s in zip(runs, idle_s, strict=True)]
