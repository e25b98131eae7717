"""Learn a controller from logs, save it, and say how far to trust it."""

import argparse
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from . import common, export

# Fields of OCTRLConfig, each with its type and meaning.
_SETTINGS: dict[str, tuple[Any, str]] = {
    "action_low": (common.numbers, "lower bounds, as --action-low=-2,-1 (default: the data's)"),
    "action_high": (common.numbers, "upper bounds (default: the data's)"),
    "action_cost": (common.numbers, "w in the cost sum(w * action**2) (default: from the reward)"),
    "action_rate_cost": (common.numbers, "w in the cost sum(w * (action - previous action)**2)"),
    "max_action_change": (common.numbers, "the most that an action may change in a step"),
    "action_levels": (
        common.levels,
        "the only values of an action, as in 0,50,100; or for each action, as in 0,1/0,1/none",
    ),
    "min_dwell": (common.rows, "the fewest rows for which a level is held"),
    "switch_cost": (
        common.numbers,
        "of a change of level (default: to switch no more than the log)",
    ),
    "memory": (
        common.memory,
        "auto, or the most rows of dead time (default: auto with --measured)",
    ),
    "gain_margin": (float, "the least that a planner keeps, as a factor (default: 2)"),
    "delay_margin": (int, "the same in rows of further dead time (default: 1)"),
    "gain_signs": (common.signs, "known signs of steady gains, as in level:drain=-1,level:pump=1"),
    "gamma": (float, "discount per step (default: 0.99, or longer if the task needs it)"),
    "discount_rate": (float, "discount per second; overrides --gamma"),
    "effort": (float, "multiplies the work on a hard task; 0 for quick fits only (default: 1)"),
    "lookahead": (int, "model steps to simulate for each action (default: 0)"),
    "max_samples": (int, "fit on a random subsample (default: all the data)"),
    "seed": (int, "seed of every random choice (default: 0)"),
    "method": (str, "auto (default); kernel for the paper's recursion; paper for it as printed"),
    "length_scale": (common.numbers, "kernel width"),
    "ridge": (float, "regularisation of the world model"),
    "diffusion": (float, "noise level per second"),
    "solver_step": (float, "time step of the solver"),
    "max_iterations": (int, "most solver steps"),
    "tolerance": (float, "the solver's stopping threshold"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs", nargs="+", metavar="LOG", help="a file, folder, pattern or minari:ID"
    )
    parser.add_argument("--output", type=Path, default="policy.d3", help="default: policy.d3")
    parser.add_argument("--export", type=Path, help="also write NAME.c, .npz, .onnx or .pt")
    parser.add_argument("--horizon", type=common.count, help="steps that the verdict looks ahead")
    common.add_preview_argument(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    common.add_log_arguments(parser)
    settings = parser.add_argument_group("settings, none of them required")
    settings.add_argument(
        "--discrete", action="store_true", help="the action is one of a few unordered whole numbers"
    )
    for name, (kind, meaning) in _SETTINGS.items():
        settings.add_argument("--" + name.replace("_", "-"), type=kind, help=meaning)
    settings.add_argument(
        "--limits",
        type=common.limits,
        action="extend",
        metavar="COLUMN=LOW:HIGH",
        help="as in temperature=:80,level=0.2:1.5",
    )
    scale = parser.add_argument_group("large logs")
    scale.add_argument("--stream", action="store_true", help="read Parquet a shard at a time")
    scale.add_argument("--scheduler", metavar="ADDRESS", help="stream on this Dask cluster")
    scale.add_argument("--device", default="cpu", help="a torch device (default: cpu)")


def run(arguments: argparse.Namespace) -> None:
    from ..algo.config import DiscreteOCTRLConfig, OCTRLConfig
    from ..export.formats import require_format
    from ..numerics.progress import stage
    from ..pipeline.description import describe
    from .outputs import require_outputs

    exported = export.outputs_of("--export", arguments.export)
    require_outputs({"--output": arguments.output} | exported, arguments.logs)
    if arguments.export:
        require_format(arguments.export)
    given = {name: vars(arguments)[name] for name in _SETTINGS}
    given["limits"] = dict(arguments.limits or ())
    if len(given["limits"]) < len(arguments.limits or ()):
        raise ValueError("--limits names a column twice. Give both ends at once: COLUMN=LOW:HIGH.")
    kind = DiscreteOCTRLConfig if arguments.discrete else OCTRLConfig
    config = kind(**{name: value for name, value in given.items() if value is not None})
    algo = config.create(arguments.device)
    dataset = _dataset(arguments)

    began = time.perf_counter()
    algo.fit(dataset)
    seconds = time.perf_counter() - began
    algo.save(arguments.output)
    if arguments.export:
        try:
            footprint = algo.save_policy(arguments.export)
        except Exception as error:  # torch's exporters raise many kinds.
            raise ValueError(
                f"The export to {arguments.export} failed ({error}). The model is saved in "
                f"{arguments.output}: to try again without a fit, use octrl export or save_policy."
            ) from error

    with stage("Judging the controller"):
        verdict = algo.verdict(horizon=arguments.horizon, preview=arguments.preview)
    solution, model = algo.solution, algo.model
    columns, (_, low, high) = model.columns, zip(*model.action_ranges, strict=True)
    if arguments.json:
        result = {
            "policy": str(arguments.output),
            "transitions": model.plant.count,
            "seconds": seconds,
            "state": columns.state,
            "action": columns.logged_action,
            "action_choices": columns.choices,
            "setpoint": [columns.state[i] for i in columns.setpoints],
            "disturbance": [columns.state[i] for i in columns.disturbances],
            "needs_past": model.needs_past,
            "dt": columns.dt,
            "gamma": algo.gamma,
            "action_low": low,
            "action_high": high,
            "solution": {k: v for k, v in asdict(solution).items() if k != "history"},
            "choices": algo.choices,
            "verdict": asdict(verdict),
            "export": export.facts_of(arguments.export, footprint) if arguments.export else None,
        }
        common.print_json(result)
        return
    every = f"every {columns.dt:.4g} s" if columns.dt else "once a step"
    ending = ""
    if solution.iterations:
        ending = f": {solution.status} after {solution.iterations} iterations"
    print(f"Fitted {model.plant.count:,} transitions in {seconds:.1f} s ({solution.name}{ending}).")
    for sentence in describe(model):
        print(sentence)
    print(f"Saved {arguments.output}: ({', '.join(columns.state)}) -> ", end="")
    print(
        f"({', '.join(columns.logged_action)}), to be called {every}"
        + (" through controller()." if model.needs_past else ".")
    )
    if arguments.export:
        print(export.sentence_on(arguments.export, footprint))
    common.print_verdict(verdict)


def _dataset(arguments: argparse.Namespace) -> Any:
    from ..data.streaming.shards import open_shards

    if arguments.reward is None and not all(
        common.holds_episodes(log, arguments) for log in arguments.logs
    ):
        raise ValueError("Say what to maximise with --reward: a column, or a formula over columns.")
    if not (arguments.stream or arguments.scheduler):
        return common.read_logs(arguments.logs, arguments)
    options = common.log_options(arguments)
    if (
        options.keys() & {"encoding", "decimal", "next_state"}
        or "action" not in options
        or options.keys().isdisjoint({"state", "measured"})
    ):
        raise ValueError(
            "Streaming needs --state or --measured, and --action, and reads only Parquet files "
            "whose rows are in order."
        )
    return open_shards(arguments.logs, scheduler=arguments.scheduler, **options)
