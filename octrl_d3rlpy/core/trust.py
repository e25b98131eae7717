"""How good a policy is, and how far to believe that, without running it on the real system."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .simulate import Ensemble, Policy, Rollouts, simulate
from .world import World

MAX_HORIZON = 100_000
_MAX_STARTS = 1_000
_MEMBERS = 16
_MEMBER_STARTS = 48
# The posterior assumes independent errors and a true model within the basis. Neither holds, so its
# draws are widened; results/calibration.csv shows what coverage that gives.
_INFLATION = 2.0
# Student's t at 95%, for the members' 15 degrees of freedom.
_QUANTILE = 1.753
_MAX_OFF_SUPPORT = 0.1
_MAX_MODEL_ERROR = 0.5
# Rollouts are simulated in pieces of about this many states, which bounds their memory.
_PIECE = 400_000


@dataclass(frozen=True)
class ReturnEstimate:
    """A return predicted by the world model. It is an estimate, not a measurement.

    Attributes:
        mean: The expected return, averaged over the starts.
        low: The lower end of a 90% interval for that average.
        high: The upper end.
        off_support: The share of simulated steps that come after a rollout has left the data.
    """

    mean: float
    low: float
    high: float
    off_support: float


@dataclass(frozen=True)
class Verdict:
    """Whether the data give reason to prefer a policy to the one that logged them.

    Attributes:
        level: ``"good"``, ``"uncertain"`` or ``"poor"``.
        reasons: Plain sentences.
        estimate: The policy's predicted return.
        logged_return: The logging policy's return over the same horizon.
        horizon: In steps.
    """

    level: str
    reasons: tuple[str, ...]
    estimate: ReturnEstimate
    logged_return: float
    horizon: int


def _tally(world: World, runs: Rollouts, lost: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """Sums over time, shape (6, n), and how lost each rollout is at the end.

    The sums are the reward, the reward at stake below and above it once the rollout has left the
    data, the steps so spent, all steps, and the reward with a floor under runaway rollouts.
    """
    weights, reward = runs.weights(gamma)[:-1], world.reward_model
    outside = (1 - 2 * runs.measure(world.support, 4)).clamp(min=0)
    lost = outside.cummax(0).values.maximum(lost)
    worst = min(reward.high - world.reward_span, 0 if world.termination else reward.low)
    parts = (
        runs.rewards,
        lost * (runs.rewards - worst).abs(),
        lost * (reward.high - runs.rewards).clamp(min=0),
        lost,
        torch.ones_like(lost),
        torch.where(lost > 0, runs.rewards.clamp(min=worst), runs.rewards),
    )
    return (torch.stack(parts) * weights).sum(1), lost[-1]


def _play(
    ensemble: Ensemble, policy: Policy, starts: Tensor, horizon: int, gamma: float, seed: int
) -> Tensor:
    """`_tally` for rollouts in the ensemble, with process noise."""
    world, draws = ensemble.world, ensemble.world.draws(100 + seed)

    def step(states: Tensor, actions: Tensor) -> Tensor:
        return ensemble.step(states, actions, draws.normal(*states.shape) @ world.noise_root)

    def checked(states: Tensor) -> Tensor:
        actions = policy(states)
        if actions.shape != (len(states), len(world.bounds[0])) or not actions.isfinite().all():
            raise ValueError(
                f"The policy must return finite actions of shape {len(states), len(world.bounds[0])}"
                f" for {len(states)} states, but returned shape {tuple(actions.shape)} with "
                f"{int((~actions.isfinite()).sum())} values NaN or infinite."
            )
        return actions.clamp(*world.bounds)

    total, piece = starts.new_zeros(6, len(starts)), max(_PIECE // len(starts), 1)
    weight, lost = torch.ones_like(total[0]), torch.zeros_like(total[0])
    for done in range(0, horizon, piece):
        runs = simulate(world, checked, starts, min(piece, horizon - done), step)
        sums, lost = _tally(world, runs, lost, gamma)
        total += weight * sums
        weight, starts = weight * runs.weights(gamma)[-1], runs.states[-1]
        if weight.max() < 1e-6:
            break
    return total


@torch.no_grad()
def estimate_return(
    world: World, policy: Policy, starts: Tensor, horizon: int, gamma: float = 1.0, seed: int = 0
) -> ReturnEstimate:
    """Predicts the mean return of a policy from the given starts.

    The interval covers the spread between plausible models, the error of the fitted reward and
    the simulation's own sampling error. It is then stretched by everything that is earned after a
    rollout has left the data, since nothing is known there.
    """
    if not 1 <= horizon <= MAX_HORIZON:
        raise ValueError(f"horizon must be between 1 and {MAX_HORIZON} steps, not {horizon}.")
    if not len(starts):
        raise ValueError("There are no start states. Give at least one.")
    draws = world.draws(200 + seed)
    used = draws.rows(starts, min(max(len(starts), _MEMBER_STARTS), _MAX_STARTS))
    if len(starts) < _MEMBER_STARTS:  # Repeat each equally often.
        used = starts.repeat(-(-_MEMBER_STARTS // len(starts)), 1)
    central = _play(Ensemble.draw(world, 1, draws, 0), policy, used, horizon, gamma, seed)
    ensemble = Ensemble.draw(world, _MEMBERS, draws, _INFLATION)
    shared = used[:_MEMBER_STARTS].repeat_interleave(_MEMBERS, 0)
    members = _play(ensemble, policy, shared, horizon, gamma, seed)[-1].view(-1, _MEMBERS)
    shifts = (members - central[-1, :_MEMBER_STARTS, None]).mean(0)

    mean, below, above, lost, steps, _ = central.mean(1).tolist()
    variance = float(shifts.square().mean()) + (world.reward_model.error * steps / 2) ** 2
    variance += float(central[0].var()) * max(1 / len(used) - 1 / len(starts), 0)
    margin = _QUANTILE * variance**0.5 + 1e-4 * abs(mean)
    return ReturnEstimate(mean, mean - margin - below, mean + margin + above, lost / steps)


def logged_return(world: World, horizon: int) -> float:
    """The logging policy's mean reward times the steps that its episodes last within a horizon."""
    log, sample = world.logbook, world.sample
    per_step = log.total_reward / log.count
    if world.own_reward is not None or world.settings.action_cost is not None:
        per_step = float(world.reward(sample.states[:4000], sample.actions[:4000]).mean())
    return per_step * (min(horizon, log.count / log.terminals) if log.terminals else horizon)


def usual_horizon(world: World) -> int:
    """The logged episodes' mean length, unless terminations or very short logs make that unfair."""
    log = world.logbook
    length = log.count / max(log.episodes, 1)
    if log.terminals:
        length = max(2 * length, 200)
    return round(min(length if length >= 10 else 200, 1_000))


def judge(
    world: World, policy: Policy, starts: Tensor | None = None, horizon: int | None = None
) -> Verdict:
    """Compares a policy with the logging policy, by default from the logged episodes' starts."""
    horizon = usual_horizon(world) if horizon is None else horizon
    starts = world.logbook.starts[:200] if starts is None else starts
    return compare(world, estimate_return(world, policy, starts, horizon), horizon)


def compare(world: World, estimate: ReturnEstimate, horizon: int) -> Verdict:
    """The verdict on an estimated return."""
    logged = logged_return(world, horizon)
    error = float(world.dynamics.validation.errors.quantile(0.5))
    better, worse = estimate.low > logged, estimate.mean <= logged
    on_support, predictive = estimate.off_support <= _MAX_OFF_SUPPORT, error <= _MAX_MODEL_ERROR
    comparison = (
        "so the whole interval is better"
        if better
        else "so it is not expected to do better"
        if worse
        else "which lies inside that interval"
    )
    reasons = (
        f"Over {horizon} steps the model predicts a return of {estimate.mean:.4g} (90% interval "
        f"{estimate.low:.4g} to {estimate.high:.4g}). The logs earned {logged:.4g}, {comparison}.",
        f"The simulated policy spends {estimate.off_support:.0%} of its time after leaving the data"
        + ("." if on_support else ", where the model is a guess. Log more along its path."),
        f"On held-out data the model's error is {error:.1%} of that of predicting no change"
        + ("." if predictive else ": too much to rely on. A state may be missing from the logs."),
    )
    level = "poor" if worse else "good" if better and on_support and predictive else "uncertain"
    return Verdict(level, reasons, estimate, logged, horizon)
