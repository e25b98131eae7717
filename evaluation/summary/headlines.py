"""The README's figures: ours beside the logs, a clone and the best that is published."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..benchmark.tables import PUBLISHED
from ..harness.pages import markdown_table
from ..offline.catalogue import D4RL, NEORL2
from ..offline.outcomes import Outcome
from ..offline.tables import outcomes_of
from .published import ours, rows
from .studies import over, over_arx, suite_means, verdicts

_NOT_RUN = "not run"


def _mean(figures: Sequence[float | None]) -> str:
    known = [figure for figure in figures if figure is not None]
    return f"{np.mean(known):.0f}" if len(known) == len(figures) else _NOT_RUN


def _best(published: Mapping[str, float]) -> str:
    name = max(published, key=published.__getitem__)
    return f"{published[name]:.0f} ({name})"


def _pendulum() -> list[str]:
    runs = ours("pendulum").query("dataset == 'random'")
    logged = rows("intervals").query("task == 'pendulum-random'").logged_return.mean()
    published = {
        "the O-CTRL paper" if method == "octrl-paper" else method.upper(): mean
        for (method, dataset), (mean, _) in PUBLISHED.items()
        if dataset == "random"
    }
    figures = f"{logged:.0f}", _NOT_RUN, f"{runs.mean_return.mean():.0f}", _best(published)
    return ["Pendulum, random log", *figures, f"{runs.fit_seconds.mean():.0f}"]


def _control_suite() -> list[str]:
    """Only the tasks that have a published return, so that the means can be compared."""
    means, runs = suite_means().dropna(), ours("control_suite")
    logged, earned, published = means[["logs_return", "return", "published"]].mean()
    seconds = runs[runs.task.isin(means.index)].fit_seconds.mean()
    figures = f"{logged:.0f}", _NOT_RUN, f"{earned:.0f}", f"{published:.0f} (online RL)"
    return [f"DeepMind Control, random logs, mean of {len(means)}", *figures, f"{seconds:.0f}"]


def _logged(title: str, sets: Sequence[Outcome], published: str) -> list[str]:
    """The mean over some tasks of the offline study."""
    if not all(outcome.ours for outcome in sets):
        return [title, "", "", _NOT_RUN, published, ""]
    return [
        title,
        _mean([outcome.logs.mean() for outcome in sets]),
        _mean([outcome.baseline("bc") for outcome in sets]),
        _mean([outcome.figures.mean() for outcome in sets]),
        published,
        _mean([outcome.column("fit_seconds").mean() for outcome in sets]),
    ]


def _offline() -> list[list[str]]:
    outcomes = outcomes_of(rows("offline"))
    subsets = [outcomes[name] for name in D4RL]
    return [_logged(f"D4RL, mean of {len(D4RL)} small subsets", subsets, "not at hand")] + [
        _logged(f"{family}, {name}", [outcomes[name]], _best(task.published))
        for family, tasks in (("D4RL subset", D4RL), ("NeoRL-2", NEORL2))
        for name, task in tasks.items()
        if task.published
    ]


def headlines() -> str:
    header = ["Task", "The logs", "A clone (BC)", "Ours", "Best published", "Our fit, s"]
    table = markdown_table(header, [_pendulum(), _control_suite(), *_offline()])
    d4rl = ours("offline").dropna(subset="score")
    pid, arx, judged = over("pid").median(), over_arx(), verdicts()
    return (
        f"{table}\n\n"
        f"- On D4RL, {(d4rl.policy == 'clone').sum()} of {len(d4rl)} fits returned a clone of the "
        "better logged runs.\n"
        f"- From routine logs, it beats a PID that was tuned on the true plant on "
        f"{(pid < 1).sum()} of {len(pid)} simulated process plants. On logs of real machines, its "
        f"model loses to a linear ARX model for {(arx > 1).sum()} sensors of {len(arx)}.\n"
        f'- Of {judged.good.sum()} "good" verdicts in {len(judged)} studies, '
        f"{judged.wrong.sum()} were wrong. Small simulated plants account for "
        f"{judged.good.iloc[0]} of those verdicts."
    )
