"""The tasks, with the published returns of online methods."""

from typing import NamedTuple


class Task(NamedTuple):
    """One row of the table.

    The published returns are the means of three seeds after 100,000 and 1,000,000 steps, from
    ``results/`` of github.com/nicklashansen/tdmpc2 (MIT, commit e9f5932).

    Attributes:
        td_mpc2: Its published returns.
        sac: Likewise.
        angles: The state columns that are declared as angles.
        in_suite: False for Gymnasium's task, whose episodes can end. Its verdict then has a horizon
            of its own, and its return another scale.
    """

    td_mpc2: tuple[float, float] | None = None
    sac: tuple[float, float] | None = None
    angles: tuple[int, ...] = ()
    in_suite: bool = True


TASKS = {
    "cartpole-balance": Task((998, 975), (999, 998)),
    "cartpole-swingup": Task((839, 876), (835, 839)),
    "cartpole-swingup_sparse": Task((0, 842), (0, 790)),
    "pendulum-swingup": Task((724, 819), (96, 354)),
    "point_mass-easy": Task(),
    "reacher-easy": Task((937, 983), (540, 914), angles=(0,)),
    "acrobot-swingup": Task((179, 518), (8, 10)),
    "cheetah-run": Task((519, 844), (310, 730)),
    "Hopper-v5": Task(in_suite=False),
}
