"""The config. Every saved model names this module and class, so neither can move."""

from dataclasses import dataclass

from d3rlpy.base import DeviceArg, register_learnable

from .octrl import OCTRL
from .options import Options


@dataclass()
class OCTRLConfig(Options):
    r"""Config of O-CTRL. No setting is required.

    O-CTRL learns a reward-free, action-affine model of the system from its logs, and solves for the
    policy that maximises the reward :math:`r(s) - c(a)` through the Fenchel dual of the cost,
    :math:`D(p) = \max_a \, p \cdot a - c(a)`.

    ``method="paper"`` learns the generator :math:`L_a = A + B a` and integrates the
    Hamilton-Jacobi-Bellman equation :math:`\rho V = r + A V + D(B V)` by IMEX steps. The default
    fits the velocity field, and solves by LQR, by IMEX steps on scattered nodes, by approximate
    policy iteration or in a learned basis, with a time step that follows the plant and not the
    sampling rate.

    Costs and bounds are in the dataset's own units, whatever scalers are set.

    References:
        * Operator Models for Continuous-Time Offline Reinforcement Learning.

    Args:
        batch_size: Size of the minibatches that d3rlpy's loop draws. A fit never reads them.
        gamma: Discount per step, up to 1. By default 0.99, or longer if the task needs it.
        observation_scaler: Accepted; it changes nothing, as scaling is internal.
        action_scaler: Likewise.
        reward_scaler: Reshapes the reward that is optimised, and so ``predict_value``.
        dt: Seconds between rows. By default the log's own, or else time counts in steps.
        discount_rate: The paper's :math:`\rho`, per unit of time; overrides ``gamma``.
        action_cost: Weights ``w`` of the per-step cost ``sum(w * a**2)``, or an `ActionCost`.
            By default it is estimated from the rewards.
        action_low: Lower action bounds; by default the data's.
        action_high: Upper action bounds; by default the data's.
        max_samples: Fit on a random subsample of this many transitions; by default on all.
        seed: Seed of that subsample and of every other random choice in a fit.
        method: ``"auto"``, which tunes itself, or ``"paper"``, Algorithm 1 as printed.
        length_scale: Kernel width (:math:`\sigma`), one or one per state; under ``"auto"``, in
            half-ranges of each column.
        ridge: Regularisation of the world model (the paper's :math:`\gamma`).
        diffusion: Noise level per unit of time (:math:`\epsilon`).
        solver_step: Time step of the IMEX recursion (:math:`\Delta t`); under ``"auto"``, as a
            multiple of the solver's own.
        max_iterations: Most steps of a solver (:math:`k_{max}`).
        tolerance: A solver stops once a step changes the value by no more.
        kernel: Under ``"paper"``: ``"squared_exponential"``, ``"matern52"`` or ``"matern72"``.
        estimator: Under ``"paper"``: ``"kernel_ridge"``, ``"principal_components"``,
            ``"reduced_rank"`` or ``"nystrom"``.
        rank: The rank of any estimator but the first.
        lookahead: Model steps simulated at prediction time.
        pinned: Entries of an earlier ``algo.choices`` to keep instead of choosing anew.
        exploration_noise: Standard deviation of the noise in ``sample_action``, as a share of
            half the action range.
        refit_interval: Most new transitions between two refits in ``fit_online``.
        memory: ``"auto"`` if the observations may not be the whole state, or the actions may act
            late; or the most rows of dead time to look for. Such a policy runs through
            ``controller()``. By default ``"auto"`` for a log read with ``measured``, and else none.
        limits: For columns of the observations, by name or index, their lowest and highest; None
            for an open end.
        action_rate_cost: Weights ``w`` of the per-step cost ``sum(w * (a - previous a)**2)``.
        max_action_change: The most that each action may change in a step.
        effort: Multiplies the work that a hard task is given; 0 keeps to the quick models and
            solvers. A task that those settle takes no longer for it.
    """

    def create(self, device: DeviceArg = False, enable_ddp: bool = False) -> OCTRL:
        return OCTRL(self, device, enable_ddp)

    @staticmethod
    def get_type() -> str:
        return "octrl"

    @staticmethod
    def plugin() -> type:
        return OCTRLConfig


register_learnable(OCTRLConfig)
