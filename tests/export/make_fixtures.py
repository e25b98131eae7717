"""Writes small files of the runtime's current format, each with some of its own answers."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from exported import policy, run

from octrl_d3rlpy import runtime
from octrl_d3rlpy.runtime import policy_file
from octrl_d3rlpy.runtime.laws import SwitchingLaw

KINDS = [
    "kernel law",
    "network law",
    "table",
    "planner with a formula of a step",
    "planner with a fitted reward of a step",
    "planner with a reward of curves",
]


def thinned(specification):
    """With fewer nodes and landmarks, to keep the file small."""
    if not hasattr(specification, "law"):
        return specification
    law, model = specification.law, specification.model
    if isinstance(law, SwitchingLaw) and hasattr(table := law.global_law, "points"):
        law = replace(
            law, global_law=replace(table, points=table.points[::10], actions=table.actions[::10])
        )
    return replace(specification, law=law, model=replace(model, landmarks=model.landmarks[:50]))


if __name__ == "__main__":
    for kind in KINDS:
        path = (
            Path(__file__).parent
            / "fixtures"
            / f"v{policy_file.FORMAT}_{kind.replace(' ', '_')}.npz"
        )
        path.parent.mkdir(exist_ok=True)
        with path.open("wb") as file:
            policy_file.dump(thinned(policy(kind).model.specification), file)
        rows, actions, _ = run(kind, runtime.load(path).controller(), None)
        np.savez_compressed(path, **dict(np.load(path)), rows=rows[:20], actions=actions[:20])
