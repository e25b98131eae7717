"""The config. Every saved model names this module and class, so neither can move."""

from dataclasses import dataclass

from d3rlpy.base import DeviceArg, register_learnable

from .discrete import DiscreteOCTRL
from .octrl import OCTRL
from .options import Options, as_prices

_CONTINUOUS_ONLY = (
    "action_low",
    "action_high",
    "action_scaler",
    "max_action_change",
    "action_rate_cost",
    "action_levels",
    "min_dwell",
    "method",
)


@dataclass()
class OCTRLConfig(Options):
    """Config of O-CTRL. No setting is required.

    O-CTRL learns a reward-free, action-affine model of the system from its logs, and solves for the
    policy that maximises the reward ``r(s) - c(a)`` on it.

    ``method="paper"`` is Algorithm 1 of "Operator Models for Continuous-Time Offline Reinforcement
    Learning", and ``method="kernel"`` is its recursion with settings chosen from the log. The
    default is neither: it fits the state's velocity, and solves by LQR, by IMEX steps on scattered
    nodes, by approximate policy iteration or in a learned basis. With memory, set-points or limits
    it is usually a state-space model under a Kalman filter and model predictive control.

    Costs and bounds are in the dataset's own units, whatever scalers are set.

    Args:
        batch_size: Size of the minibatches that d3rlpy's loop draws. A fit never reads them.
        gamma: Discount per step, up to 1. By default 0.99, or longer if the task needs it.
        observation_scaler: Accepted; it changes nothing, as scaling is internal.
        action_scaler: Likewise.
        reward_scaler: Reshapes the reward that is optimised, and so ``predict_value``.
        dt: Seconds between rows. By default the log's own, or else time counts in steps.
        discount_rate: The paper's rho, per unit of time; overrides ``gamma``.
        action_cost: Weights ``w`` of the per-step cost ``sum(w * a**2)``, or an `ActionCost`.
            By default it is estimated from the rewards.
        action_low: Lower action bounds; by default the data's.
        action_high: Upper action bounds; by default the data's.
        max_samples: Fit on a random subsample of this many transitions; by default on all.
        seed: Seed of that subsample and of every other random choice in a fit.
        method: ``"auto"``, which tunes itself; ``"kernel"``, the paper's recursion, which does too;
            or ``"paper"``, Algorithm 1 as printed.
        length_scale: Kernel width (sigma), one or one per state; under ``"auto"``, in
            half-ranges of each column.
        ridge: Regularisation of the world model (the paper's gamma).
        diffusion: Noise level per unit of time (epsilon); under ``"kernel"``, may be one per state.
        solver_step: Time step of the IMEX recursion (Delta t); under ``"auto"``, as a
            multiple of the solver's own.
        max_iterations: Most steps of a solver (k_max).
        tolerance: A solver stops once a step changes the value by no more.
        kernel: ``"squared_exponential"``, ``"matern52"`` or ``"matern72"``; not under ``"auto"``.
        estimator: Under ``"paper"``: ``"kernel_ridge"``, ``"principal_components"``,
            ``"reduced_rank"`` or ``"nystrom"``.
        rank: The rank of any estimator but the first; under ``"kernel"``, the number of centres.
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
        gain_margin: The least factor on the plant's gain that a planner survives in every
            plausible model. It also survives a gain that is lower by the root of this.
        delay_margin: The least rows of further dead time that it survives likewise.
        gain_signs: What is known of a planner's steady gains, as in ``{("level", "drain"): -1}``:
            a sensor and an action, by name or index, with 1 or -1.
        action_levels: The only values that an action can take, as ``[0, 50, 100]``; or a list for
            each action, with None for a continuous one.
        min_dwell: The fewest rows for which such an action holds a level; one, or one for each.
        switch_cost: What each change of level costs, in the reward's units; one, or one for each.
            By default a planner switches no more often than the logging controller did.

    Examples:
        >>> config = OCTRLConfig(action_low=-1, action_high=1, action_rate_cost=0.01)
        >>> isinstance(config.create(), OCTRL)
        True
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.action_levels is None and (self.min_dwell or self.switch_cost):
            raise ValueError(
                "min_dwell and switch_cost apply to an action with a few levels. Give those too, "
                "as in action_levels=[0, 1]."
            )

    def create(self, device: DeviceArg = False, enable_ddp: bool = False) -> OCTRL:
        return OCTRL(self, device, enable_ddp)

    @staticmethod
    def get_type() -> str:
        return "octrl"

    @staticmethod
    def plugin() -> type:
        return OCTRLConfig


@dataclass()
class DiscreteOCTRLConfig(Options):
    """Config of O-CTRL for unordered choices, in place of ``DiscreteCQLConfig``. None is required.

    The model is affine in a one-hot action, so each choice has its own drift and the Fenchel
    maximiser is an argmax. A choice that the log never tried in a region is not trusted there.

    The settings are those of `OCTRLConfig`, less those of a continuous actuator or a planner.

    Args:
        action_cost: The price of each choice in a step, in rising order of their numbers. By
            default it is estimated from the rewards.
        switch_cost: The price of a change of choice. Such a policy runs through ``controller()``.
        exploration_noise: The share of random choices in ``sample_action``: none, as in DQN.

    Examples:
        >>> DiscreteOCTRLConfig(gamma=0.995).create().get_action_type().name
        'DISCRETE'
    """

    exploration_noise: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in _CONTINUOUS_ONLY:
            if getattr(self, name) != getattr(Options, name):
                raise ValueError(
                    f"{name} does not apply to unordered choices. Leave it out; or, if their order "
                    "means something, use OCTRLConfig with action_levels."
                )
        if isinstance(self.switch_cost, tuple):
            raise ValueError("switch_cost is the price of any change of choice: one number.")

    read_cost = staticmethod(as_prices)

    def create(self, device: DeviceArg = False, enable_ddp: bool = False) -> DiscreteOCTRL:
        return DiscreteOCTRL(self, device, enable_ddp)

    @staticmethod
    def get_type() -> str:
        return "discrete_octrl"

    @staticmethod
    def plugin() -> type:
        return OCTRLConfig


register_learnable(OCTRLConfig)
register_learnable(DiscreteOCTRLConfig)
