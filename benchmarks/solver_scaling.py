"""How the exact solver's time and memory grow, and how far above the optimum the genetic search lands.

    python benchmarks/solver_scaling.py

Takes about 20 seconds. Exits with 1 if 200 tasks take 300 MB or more.
"""

import math
import multiprocessing
import resource
import statistics
import sys

from solver_problems import generate

from ecomobifog.solver import Genetic, problem_from_dict, solve

SIZES = [*[(tasks, 2) for tasks in (20, 50, 200, 500, 2000)], *[(50, fogs) for fogs in (1, 4, 8)], (200, 8)]
SEEDS = range(5)


def measure(tasks: int, fogs: int) -> tuple[list[float], int, float]:
    plans = [solve(problem_from_dict(generate(tasks, fogs, seed))) for seed in SEEDS]
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    return [plan.solve_s for plan in plans], sum(plan.optimal for plan in plans), peak_mb


def genetic_excess(tasks: int, settings: Genetic) -> list[float]:
    """For each problem, the median over five seeds of the genetic search's energy over the optimum."""
    excess = []
    for problem in (problem_from_dict(generate(tasks, 1, seed)) for seed in SEEDS):
        energies = [
            solve(problem, "genetic", seed=seed, genetic=settings).energy_j or math.inf for seed in SEEDS
        ]
        excess.append(statistics.median(energies) / (solve(problem).energy_j or math.nan) - 1)
    return excess


def main() -> int:
    print("| tasks | fogs | median, ms | slowest, ms | proved | peak memory, MB |\n|---|---|---|---|---|---|")
    fits = True
    for tasks, fogs in SIZES:
        # A process for each size, so that its peak memory is its own.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            times_s, proved, peak_mb = pool.apply(measure, (tasks, fogs))
        fits &= tasks != 200 or peak_mb < 300
        cells = (
            f"{statistics.median(times_s) * 1e3:.1f} | {max(times_s) * 1e3:.1f} | {proved} of {len(SEEDS)}"
        )
        print(f"| {tasks} | {fogs} | {cells} | {peak_mb:.0f} |", flush=True)
    print("\nGenetic search, one fog: modelled energy over the optimum, median (worst) of five problems.")
    print("\n| tasks | PS 20, G_MAX 10 | PS 120, G_MAX 20 |\n|---|---|---|")
    for tasks in (9, 15, 30, 50, 100):
        columns = [
            genetic_excess(tasks, settings)
            for settings in (Genetic(), Genetic(population=120, generations=20))
        ]
        cells = " | ".join(f"{statistics.median(excess):.0%} ({max(excess):.0%})" for excess in columns)
        print(f"| {tasks} | {cells.replace('inf%', 'found no plan')} |", flush=True)
    return int(not fits)


if __name__ == "__main__":
    sys.exit(main())
