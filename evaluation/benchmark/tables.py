"""Turns the records of the Pendulum benchmark into statistics and Markdown tables."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..harness.store import Json
from .plan import METHODS, OFFLINE, Plan, label

NAMES = {
    "octrl": "**OCTRL**, default settings",
    "octrl-kernel": 'OCTRL, `method="kernel"`',
    "octrl-paper": "OCTRL, the paper's Algorithm 1",
    "iql": "IQL",
    "td3+bc": "TD3+BC",
    "cql": "CQL",
    "sac": "SAC, trained online",
    "sac-zoo": "SAC, the RL Zoo's expert",
    "optimum": "Optimum, from the true dynamics",
}
PUBLISHED = {
    ("octrl-paper", "random"): (-141.71, 84.23),
    ("octrl-paper", "replay"): (-104.36, 83.00),
    ("cql", "random"): (-293.09, 206.68),
    ("cql", "replay"): (-451.00, 530.91),
    ("iql", "random"): (-313.00, 222.91),
    ("iql", "replay"): (-284.89, 196.59),
    ("td3+bc", "random"): (-1181.08, 347.40),
    ("td3+bc", "replay"): (-748.11, 420.18),
    ("sac", ""): (-130.98, 79.40),
}
"""The paper's own table: mean and standard deviation of the return over 50 rollouts."""
PAPER_ROLLOUTS = 50


def bootstrap_interval(regrets: NDArray, draws: int = 4000) -> tuple[float, float]:
    """A 95% interval for the mean of ``regrets`` (seeds, starts), resampling along both axes."""
    generator = np.random.default_rng(0)
    seeds, starts = (generator.multinomial(n, np.full(n, 1 / n), draws) for n in regrets.shape)
    means = ((seeds @ regrets) * starts).sum(1) / regrets.size
    low, high = np.quantile(means, [0.025, 0.975])
    return float(low), float(high)


class Results:
    """The finished runs of a plan, the optimum's among them."""

    def __init__(self, records: list[Json], plan: Plan) -> None:
        self.records, self.plan = records, plan
        runs = [{"dataset": ""} | record["settings"] | record["result"] for record in records]
        self.checks = [run for run in runs if "check" in run]
        self.runs = [run for run in runs if "check" not in run]
        self.runs.sort(key=lambda run: (METHODS.index(run["method"]), run["dataset"]))
        self.optimum = np.array(self.of("optimum")[0]["returns"])
        self.methods = list(dict.fromkeys(run["method"] for run in self.runs))

    def of(self, method: str, dataset: str = "") -> list[Json]:
        """A method's runs that did not fail; one that uses no dataset stands for any."""
        return [run for run in self._tried(method, dataset) if "failure" not in run]

    def regrets(self, returns: Sequence[float]) -> NDArray:
        """What the optimum earns over a policy from each of the first starts."""
        return self.optimum[: len(returns)] - returns

    def title(self, dataset: str) -> str:
        return dataset.title() + (" (generated)" if self.plan.data == "generated" else "")

    @cached_property
    def frame(self) -> pd.DataFrame:
        """One row a run; a failed run has no figures."""
        rows = []
        for run in self.runs:
            row = run | {"status": "failed" if "failure" in run else run.get("status", "finished")}
            if "returns" in run:
                row["mean_return"] = np.mean(run["returns"])
                row["regret"] = self.regrets(run["returns"]).mean()
            rows.append(row)
        columns = ["method", "dataset", "seed", "mean_return", "regret", "fit_seconds"]
        columns += ["peak_memory_mb", "status", "data", "samples", "starts", "steps", "precision"]
        counts = dict.fromkeys(("seed", "samples", "steps"), "Int64")
        return pd.DataFrame(rows, columns=columns).astype(counts)

    def blocks(self) -> dict[str, str]:
        """Every generated passage, by the name of its markers."""
        return {
            "pendulum-regret": self._regret(),
            "pendulum-protocol": self._protocol(),
            "pendulum-luck": self._luck(),
            "pendulum-yardstick": self._yardstick(),
            "pendulum-checks": self._checks(),
            "pendulum-grid": self._grid(),
        }

    def _tried(self, method: str, dataset: str) -> list[Json]:
        return [r for r in self.runs if r["method"] == method and r["dataset"] in ("", dataset)]

    def _rows(self, method: str, dataset: str) -> pd.DataFrame:
        return self.frame[(self.frame.method == method) & (self.frame.dataset == dataset)]

    def _cell(self, method: str, dataset: str, describe: Callable[[list[Json]], str]) -> str:
        """Describes the runs that gave a policy, and says if any failed or is missing."""
        tried, runs = self._tried(method, dataset), self.of(method, dataset)
        if not tried:
            return "not run"
        notes = []
        if len(runs) < len(tried):
            notes.append(f"{len(tried) - len(runs)} of {len(tried)} failed")
        if method in OFFLINE and len(tried) < (seeds := self.plan.seeds_of(method)):
            notes.append(f"{len(tried)} of {seeds} seeds run")
        if not runs:
            return ", ".join(notes)
        return describe(runs) + (f" ({', '.join(notes)})" if notes else "")

    def _datasets(self, method: str) -> Sequence[str]:
        return self.plan.datasets if method in OFFLINE else ("",)

    def headline(self) -> str:
        """What the command prints."""

        def regret(runs: list[Json]) -> str:
            return f"{self._rows(runs[0]['method'], runs[0]['dataset']).regret.mean():.1f}"

        rows = []
        for method in self.methods:
            if method not in ("sac-zoo", "optimum"):
                cells = [self._cell(method, dataset, regret) for dataset in self.plan.datasets]
                seconds = self.frame.fit_seconds[self.frame.method == method].mean()
                rows.append([NAMES[method], *cells, _seconds(seconds)])
        header = ["Method", *(f"Regret, {self.title(d)}" for d in self.plan.datasets), "Fit time"]
        return _table(header, rows) + (
            f"\n\nPendulum-v1, {self.plan.samples} logged transitions, {self.plan.seeds} "
            f"seed{'s' * (self.plan.seeds > 1)} ({self.plan.kernel_seeds} for the kernel method). "
            "Regret is the return lost to the optimal policy "
            f"({self.optimum.mean():.2f}) from the same {self.plan.starts} starts; lower is "
            "better. Fit time is CPU time on one thread. SAC learns online, from neither dataset."
        )

    def _regret(self) -> str:
        def interval(runs: list[Json]) -> str:
            regrets = np.stack([self.regrets(run["returns"]) for run in runs])
            return "{:.1f} [{:.1f}, {:.1f}]".format(regrets.mean(), *bootstrap_interval(regrets))

        rows = []
        for method in self.methods:
            for dataset in self._datasets(method):
                own = self._rows(method, dataset)
                by_seed = [_number(regret, ".1f") or "failed" for regret in own.regret]
                rows.append(
                    [
                        NAMES[method],
                        dataset and self.title(dataset),
                        _number(own.mean_return.mean(), ".2f"),
                        self._cell(method, dataset, interval),
                        ", ".join(by_seed) if dataset else "",
                        _number(own.steps.max(), ","),
                        _seconds(own.fit_seconds.mean()),
                        _number(own.peak_memory_mb.max(), ".0f"),
                    ]
                )
        header = ["Method", "Dataset", "Return", "Regret [95%]", "By seed", "Steps", "Fit time"]
        return _table([*header, "Peak MB"], rows, text_columns=2)

    def _protocol(self) -> str:
        def spread(runs: list[Json]) -> str:
            returns = np.array([run["returns"][:PAPER_ROLLOUTS] for run in runs])
            return f"{returns.mean():.2f} ± {returns.std(1).mean():.2f}"

        rows = []
        for method in self.methods:
            for dataset in self._datasets(method):
                figures = PUBLISHED.get((method, dataset))
                theirs = "{:.2f} ± {:.2f}".format(*figures) if figures else ""
                ours = self._cell(method, dataset, spread)
                rows.append([NAMES[method], dataset and self.title(dataset), ours, theirs])
        measured = f"Measured, {min(PAPER_ROLLOUTS, self.plan.starts)} rollouts"
        return _table(["Method", "Dataset", measured, "Published"], rows, text_columns=2)

    def _luck(self) -> str:
        published = PUBLISHED["octrl-paper", "replay"][0]
        means = np.random.default_rng(0).choice(self.optimum, (100_000, PAPER_ROLLOUTS)).mean(1)
        return (
            f"Over {self.plan.starts} starts the optimal policy averages {self.optimum.mean():.2f} "
            f"with a standard deviation of {self.optimum.std():.0f}, so its mean over "
            f"{PAPER_ROLLOUTS} starts has a standard error of {means.std():.1f}. Sets of "
            f"{PAPER_ROLLOUTS} drawn from those starts give it {published} or better "
            f"{(means >= published).mean():.2%} of the time."
        )

    def _yardstick(self) -> str:
        steps = [
            run["fit_seconds"] * run["yardstick_rate"]
            for run in self.runs
            if "yardstick_rate" in run
        ]
        if not steps:
            return "The kernel method has not been run."
        return (
            f"A fit took the time of {np.mean(steps):,.0f} TD3+BC steps on average, and of "
            f"{max(steps):,.0f} at most."
        )

    def _checks(self) -> str:
        def outcome(run: Json, setting: str) -> list[str]:
            if "failure" in run:
                return [str(run[setting]), "failed", ""]
            regret = self.regrets(run["returns"]).mean()
            return [str(run[setting]), f"{regret:.1f}", _seconds(run["fit_seconds"])]

        rows = [
            [label(run), check["check"], *outcome(each, check["check"])]
            for check in self.checks
            for run in self._tried(check["method"], check["dataset"])
            if run["seed"] == check["seed"]
            for each in (run, check)
        ]
        header = ["Run", "Setting", "Value", "Regret", "Fit time"]
        return _table(header, rows, text_columns=3) if rows else "No check has been run."

    def _grid(self) -> str:
        runs = [run for run in self.runs if "search" in run]
        if not runs:
            return "Algorithm 1 has not been run."
        rows = []
        for tries in zip(*(run["search"] for run in runs), strict=True):
            point = {name: tries[0][name] for name in ("diffusion", "solver_step")}
            cells = [f"{value:g}" for value in point.values()]
            for run, tried in zip(runs, tries, strict=True):
                cell = _number(tried["return"], ".0f") or "diverged"
                cells.append(f"**{cell}**" if run.get("chosen") == point else cell)
            rows.append(cells)
        columns = [f"{self.title(run['dataset'])}, seed {run['seed']}" for run in runs]
        return _table(["ε", "Δt", *columns], rows, text_columns=0)


def _number(value: float | None, spec: str) -> str:
    return "" if pd.isna(value) else format(value, spec)


def _seconds(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.{1 if value < 20 else 0}f} s"


def _table(header: list[str], rows: Iterable[list[str]], text_columns: int = 1) -> str:
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *rows])
