"""`write_report`: one self-contained HTML page on how far to trust a policy."""

import math
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np
import torch
from d3rlpy.dataset import ReplayBufferBase

from ..algo.inputs import continued_columns, dataset_columns, held_episodes
from ..algo.octrl import OCTRL
from ..data.episodes import to_transitions
from ..data.quality.checks import check
from ..files import PathLike, atomic_path
from ..ope.change import with_check
from ..ope.verdict import Verdict
from ..pipeline.description import describe
from ..pipeline.model import Model
from ..problem.objective import ObjectiveSpec
from ..problem.rewards.formula import RewardFormula
from ..problem.rewards.function import FunctionReward
from ..signals.names import Names, locate, split_names
from ..signals.transitions import Transitions
from . import figures, linear_figures, traces
from .evidence import MAX_STEPS, Forecast, SimulatedRuns, View, fitted_share
from .free_run import FreeRun
from .loci import Loci
from .paths import Paths
from .plots import Coordinate, coordinates, logged_observations, slice_through

#: What a page's template is given, and its figures.
Evidence = tuple[dict[str, Any], dict[str, Any]]


@torch.no_grad()
def write_report(
    algo: OCTRL,
    path: PathLike,
    data: ReplayBufferBase | None = None,
    *,
    horizon: int | None = None,
    plot: Names = None,
    title: str = "O-CTRL policy",
    preview: bool | int = False,
) -> Verdict:
    """Writes the verdict on a policy, and the evidence for it, as one HTML file.

    Args:
        algo: A fitted or loaded model.
        path: The file to write. It needs no other file, no script and no network.
        data: More logs to check the world model on, best ones that it was not fitted on. If they
            show that the plant has changed, the verdict says how, and is not ``"good"``.
        horizon: Steps in an episode; by default the logs' own.
        plot: One or two state columns to draw the maps over. By default the two that move the
            policy most. A policy that remembers or plans has no maps.
        title: The page's heading.
        preview: As in ``algo.verdict``.

    Returns:
        The verdict on the page, which is ``algo.verdict`` unless the plant has changed.

    Examples:
        >>> write_report(algo, "tank.html", title="Tank level").level
        'good'
    """
    model, rows = algo.model, None if data is None else _transitions(algo, data)
    is_feedback_law = model.is_feedback_law
    if plot and not is_feedback_law:
        raise ValueError(
            "This policy remembers or plans, so it has no map to plot. Leave out plot."
        )
    along = _plotted(algo, coordinates(algo), split_names(plot)) if is_feedback_law else []
    verdict = algo.verdict(horizon=horizon, preview=preview)
    if rows is not None:
        verdict = with_check(verdict, model.check(rows))
    runs = {"own_run": FreeRun.of(model, model.log), "given_run": FreeRun.of(model, rows)}
    paths = None if model.columns.choices else Paths.of(model.step_test())
    loci = Loci.behind(verdict.margins)
    with figures.style():
        facts, drawn = (
            _on_feedback_law(algo, verdict, along, rows)
            if is_feedback_law
            else _on_controller(model, verdict, preview)
        )
        drawn |= {name: run and traces.free_run(run) for name, run in runs.items()}
        drawn["returns"] = figures.returns(verdict)
        drawn["steps"] = paths and linear_figures.step_responses(paths)
        drawn["bode"] = loci and linear_figures.bode(loci, model.columns.dt)
        images = {name: figures.data_uri(figure) for name, figure in drawn.items() if figure}
    page = _template("page.html" if is_feedback_law else "controller.html").render(
        title=title,
        version=version("octrl-d3rlpy"),
        config=algo.config,
        gamma=algo.gamma,
        model=model,
        description=describe(model),
        replayed=model.plant.replays_log,
        verdict=verdict,
        images=images,
        paths=paths,
        loci=loci,
        choices=algo.choices,
        reward=_reward_source(model.problem.spec),
        action_cost=_cost_source(model),
        **runs,
        **facts,
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return verdict


def _on_controller(model: Model, verdict: Verdict, preview: int) -> Evidence:
    runs = model.trajectories(model.previewed(None, preview), None, min(verdict.horizon, MAX_STEPS))
    return {"runs": min(runs.rewards.shape[1], figures.SHOWN_RUNS)}, {
        "responses": traces.closed_loop(model, runs)
    }


def _on_feedback_law(
    algo: OCTRL, verdict: Verdict, along: list[Coordinate], rows: Transitions | None
) -> Evidence:
    model, history = algo.model, algo.solution.history
    view, loop = View(model, coordinates(algo)), SimulatedRuns.run(model, verdict.horizon)
    gaps, held_out = loop.gaps(view), Forecast.of(view, view.plant.dynamics.validation)
    given = None if rows is None else Forecast.on_logs(view, rows)
    anchor = slice_through(algo, along, points=1).reshape(1, -1)
    facts = {
        "names": [c.name for c in view.coordinates],
        "has_angles": view.periodic.any(),
        "held_out": held_out,
        "given": given,
        "fitted_share": rows and fitted_share(model, rows),
        "misfit": given and _misfit(given, held_out),
        "fixed": {c.name: c.read(anchor)[0] for c in view.coordinates if c not in along},
        "steps": len(loop.running),
        "runs": loop.running.shape[1],
        "shown_runs": figures.SHOWN_RUNS,
        "ended_runs": int((~loop.running[-1]).sum()),
        "least_support": float(loop.support[loop.running].min()),
        "gaps": gaps,
        "spectral_gap": model.policy.decay_rate(),
    }
    return facts, {
        "held_out": figures.forecast(view, held_out),
        "given": given and figures.forecast(view, given),
        "maps": figures.maps(algo, along),
        "responses": figures.responses(view, loop),
        "coverage": figures.coverage(view, along, loop, gaps),
        "convergence": figures.convergence(history) if np.count_nonzero(history) > 1 else None,
    }


def _reward_source(spec: ObjectiveSpec) -> str:
    if isinstance(spec.reward, RewardFormula):
        return f"the formula {spec.reward.text}"
    if isinstance(spec.reward, FunctionReward) and spec.reward.function is not None:
        return "a Python function"
    return "a fit to a Python function" if spec.reward else "learned from the logs"


def _cost_source(model: Model) -> str:
    if isinstance(given := model.problem.spec.action_cost, RewardFormula):
        return f"the terms in the actions of {given.text}" if given.uses_actions else "none"
    cost, names = model.problem.objective.cost, model.columns.action
    if model.columns.choices:
        prices = cost(model.problem.bounds[1].diag()).round(decimals=9).tolist()
        return ", ".join(f"{_show(p)} for {name}" for name, p in zip(names, prices, strict=True))
    return _show(cost)


def _transitions(algo: OCTRL, data: ReplayBufferBase) -> Transitions:
    """The dataset's checked transitions, if it has the model's columns."""
    if not isinstance(data, ReplayBufferBase):
        raise ValueError(
            f"data must be a d3rlpy dataset in memory, not a {type(data).__name__}. Read some "
            "logs with read_log, or take shards.head()."
        )
    old = algo.model.columns
    new = dataset_columns(data, may_be_discrete=bool(old.choices))
    new = new.with_choices(old.choices) if old.choices and len(new.action) == 1 else new
    if (len(new.state), len(new.action)) != (len(old.state), len(old.action)):
        raise ValueError(
            f"The data have {len(new.state)} state and {len(new.action)} action columns, but the "
            f"policy maps ({', '.join(old.state)}) to ({', '.join(old.logged_action)}). Read those."
        )
    columns = continued_columns(new, old)
    return check(to_transitions(held_episodes(data), columns), columns, require_exploration=False)


def _plotted(algo: OCTRL, known: list[Coordinate], names: Sequence[str]) -> list[Coordinate]:
    """The coordinates named, or else the two whose shuffling changes the actions most."""
    if names:
        chosen = [locate(name, [c.name for c in known], "the policy's state") for name in names]
        if len(chosen) > 2 or len(set(chosen)) < len(chosen):
            raise ValueError(f"Plot one or two different columns, not {', '.join(names)}.")
        return [known[i] for i in chosen]
    logged = logged_observations(algo)[:256]
    actions, spans = algo.predict(logged), [high - low for _, low, high in algo.model.action_ranges]

    def influence(coordinate: Coordinate) -> float:
        shuffled = logged.copy()
        coordinate.write(shuffled, np.roll(coordinate.read(logged), 1))
        return float((np.abs(algo.predict(shuffled) - actions) / spans).mean())

    return sorted(sorted(known, key=influence, reverse=True)[:2], key=known.index)


def _misfit(given: Forecast, held_out: Forecast) -> tuple[float, float] | None:
    """The one-step errors on both, as shares of the change, where the first is clearly worse."""
    there, usual = (np.nan_to_num(found.errors(steps=1)[1]) for found in (given, held_out))
    excess = there - np.maximum(2 * usual, 0.1)
    worst = excess.argmax()
    return (there[worst], usual[worst]) if excess[worst] > 0 else None


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(show=_show, percent=_percent)
    return environment.get_template(name)


def _show(value: Any, digits: int = 3) -> str:
    """A number, a setting or a cost, short enough to read."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 10**digits <= math.fabs(value) < 1e9 else f"{value + 0:.{digits}g}"
    if isinstance(value, tuple | list):
        return ", ".join(f"({_show(x)})" if isinstance(x, tuple) else _show(x) for x in value)
    if is_dataclass(value):
        parts = {f.name: getattr(value, f.name) for f in fields(value) if f.init}
        shown = (f"{k} {_show(v)}" for k, v in parts.items() if v and k not in ("low", "high"))
        return f"{type(value).__name__}: {'; '.join(shown)}"
    return "none" if value is None else str(value)


def _percent(share: float) -> str:
    if math.isnan(share):
        return "n/a"
    return "<0.1%" if 0 < share < 0.001 else f"{share:.{1 if 0 < share < 0.1 else 0}%}"
