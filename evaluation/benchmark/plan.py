"""Which runs make up the Pendulum benchmark. A run is the settings that determine its result."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from baselines import deep, expert, optimum
from baselines.speed import fastest_precision

from ..harness.store import Json

DATASETS = ("random", "replay")
OFFLINE = ("octrl", "octrl-kernel", "octrl-paper", "iql", "td3+bc", "cql")
METHODS = (*OFFLINE, "sac", "sac-zoo", "optimum")

CHECKPOINTS = (0.025, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8)
"""Shares of a deep method's steps at which its policy is also evaluated."""
CHECKPOINT_STARTS = 100
VALIDATION_SEEDS = range(1_000_000, 1_000_050)
"""Starts for choosing Algorithm 1's settings; none of them is ever evaluated on."""

YARDSTICK_STEPS = 500
"""TD3+BC steps that are timed after each fit of the kernel method, in the same process."""

PAPER_SETTINGS = {"discount_rate": 0.1, "length_scale": 3.0, "ridge": 1e-7, "max_iterations": 1000}
PAPER_GRID = {"diffusion": [1.0, 2.0, 3.0, 4.0], "solver_step": [0.01, 0.03, 0.1]}
"""Candidates for the two settings that the paper leaves out."""
SEARCH_RANK = 600
"""The grid is searched with a Nystrom estimator of this rank; the final fit is dense."""


@dataclass(frozen=True)
class Plan:
    """The size of a benchmark.

    Attributes:
        data: ``"d3rlpy"`` for the published files, or ``"generated"``.
        datasets: Some of `DATASETS`.
        seeds: How many subsamples, each with its own training seed.
        kernel_seeds: The same for the kernel method, whose worst seed is of interest.
        samples: Transitions in each subsample.
        starts: Evaluation episodes, from ``reset(seed=0)`` onwards.
        steps: Training steps of each deep method.
        precision: Of the deep methods' hidden layers.
        cql_samples: CQL's ``n_action_samples``.
        checked: Whether to add the runs of `checks`.
        grid: Resolution of the optimum's value iteration.
        experts: Files that hold the policy of ``"sac"`` or ``"sac-zoo"``.
    """

    data: str = "d3rlpy"
    datasets: tuple[str, ...] = DATASETS
    seeds: int = 3
    kernel_seeds: int = 5
    samples: int = 8000
    starts: int = 1000
    steps: dict[str, int] = field(default_factory=lambda: deep.STEPS | {"sac": expert.STEPS})
    precision: str = field(default_factory=fastest_precision, compare=False)
    cql_samples: int = 4
    checked: bool = True
    grid: int = optimum.GRID
    experts: dict[str, Path] = field(default_factory=dict, compare=False)

    def runs(self) -> list[Json]:
        """Every run, seed by seed, so that an unfinished table is still balanced."""
        references = {"optimum": self.optimum(), "sac": self.learner()}
        for method, path in self.experts.items():
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
            references[method] = {"method": method, "sha256": digest, "starts": self.starts}
        offline = [
            self._offline(method, dataset, seed)
            for seed in range(max(self.seeds, self.kernel_seeds))
            for method in OFFLINE
            if seed < self.seeds_of(method)
            for dataset in self.datasets
        ]
        return [*references.values(), *offline, *(self.checks() if self.checked else [])]

    def seeds_of(self, method: str) -> int:
        return self.kernel_seeds if method == "octrl-kernel" else self.seeds

    def checks(self) -> list[Json]:
        """For each economy, one run without it; ``check`` names the setting that is restored."""
        restored = ("iql", "precision", "float32"), ("cql", "cql_samples", deep.CQL_SAMPLES)
        return [
            self._offline(method, self.datasets[0], 0) | {setting: value, "check": setting}
            for method, setting, value in restored
            if getattr(self, setting) != value
        ]

    def optimum(self) -> Json:
        return {"method": "optimum", "grid": self.grid, "starts": self.starts}

    def learner(self) -> Json:
        """The online SAC run, whose buffer is also the generated Replay dataset."""
        return {"method": "sac", "seed": 0, "starts": self.starts} | self._training("sac")

    def _training(self, method: str) -> Json:
        return {"steps": self.steps[method], "precision": self.precision}

    def _offline(self, method: str, dataset: str, seed: int) -> Json:
        run: Json = {"method": method, "dataset": dataset, "data": self.data, "seed": seed}
        run |= {"samples": self.samples, "starts": self.starts}
        if self.data == "generated":
            run["learner"] = self.learner()
        if method == "octrl-paper":
            run |= {"settings": PAPER_SETTINGS, "grid": PAPER_GRID, "search_rank": SEARCH_RANK}
        if method == "octrl-kernel":
            run |= {"yardstick_steps": YARDSTICK_STEPS, "precision": self.precision}
        if method == "cql":
            run["cql_samples"] = self.cql_samples
        return run | self._training(method) if method in deep.STEPS else run


QUICK = Plan(
    seeds=1,
    kernel_seeds=1,
    samples=2000,
    starts=50,
    steps={"iql": 1000, "td3+bc": 1000, "cql": 100, "sac": 2500},
    checked=False,
    grid=200,
)


def label(run: Json) -> str:
    seed = f"seed {run['seed']}" if "seed" in run else None
    check = "(check)" if "check" in run else None
    return " ".join(filter(None, [run["method"], run.get("dataset"), seed, check]))
