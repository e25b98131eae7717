"""What a policy is: the whole of it that a model holds, and the closed forms that solvers find."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

from torch import Tensor

from ..numerics.batches import Array
from ..numerics.iteration import Solution
from ..runtime.batch_controller import BatchController, Specification
from ..runtime.laws import Law


class FeedbackLaw(Protocol):
    """It takes float64 states (n, d) in the data's own units, as a `Critic` does."""

    def act(self, states: Tensor) -> Tensor:
        """Actions within their bounds, shape (n, m)."""
        ...

    def numpy_form(self) -> Law:
        """The same law for the runtime."""
        ...


class Critic(Protocol):
    def value(self, states: Tensor) -> Tensor:
        """The discounted sum of per-step rewards, shape (n,)."""
        ...

    def scaled(self, factor: float) -> Self:
        """The critic of a reward that is this many times as large."""
        ...


@dataclass(frozen=True)
class Budget:
    """How much of a policy an estimate may simulate. The default suits one that is quick to ask.

    Attributes:
        runs: The most in the fitted model.
        varied_runs: The most in each variant.
        steps: The most of all the runs that take over from the logging policy; None for no limit.
        varied_steps: The same in each variant.
        horizon: The most steps of a run, unless the user names them; None for no limit.
    """

    runs: int = 1000
    varied_runs: int = 32
    steps: int | None = None
    varied_steps: int | None = None
    horizon: int | None = None

    def starts(self, horizon: int) -> int | None:
        """The most logged rows at which to take over."""
        return self.steps and min(max(self.steps // horizon, 1), self.runs)

    def most_runs(self, horizon: int) -> tuple[int, int]:
        """In the fitted model, and in each variant."""
        varied = max(self.varied_steps // horizon, 1) if self.varied_steps else self.varied_runs
        return self.runs, min(varied, self.varied_runs)


class ControlPolicy(ABC):
    """A finished controller, in the user's columns. To add a kind, subclass this as a `record`.

    Its fields must hold all that decides an action, so that no later release's constants can change
    what a saved one does.

    Attributes:
        solution: How the solve that produced it ended.
        choices: What that chose, under the names that `Settings.pinned` takes.
    """

    if TYPE_CHECKING:  # Fields of some subclasses, and properties of others.

        @property
        def solution(self) -> Solution: ...

        @property
        def choices(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def specification(self) -> Specification:
        """What ``controller()`` runs, and what is exported."""

    @property
    def previewing(self) -> "ControlPolicy | None":
        """The policy that acts when there is a preview; None if that is of no use."""
        return None

    @property
    def reach(self) -> int:
        """The rows of a preview that it reads."""
        return 0

    @property
    def obstacle(self) -> str | None:
        """What keeps the specification from being exported, and what to do about it."""
        return None

    @property
    def has_memory(self) -> bool:
        """Whether it needs the past, even of a plant that has no memory."""
        return False

    @property
    def is_closed_form(self) -> bool:
        """Whether `act` and `value` are functions of a state in torch, which can be traced."""
        return False

    @property
    def unfinished(self) -> bool:
        """Whether more effort is likely to find a better one."""
        return False

    @property
    def is_faithful(self) -> bool:
        """Whether it gives the logged actions, but for rounding and the like."""
        return False

    @property
    def is_stabilising(self) -> bool:
        """False if its own design found its loop unstable in some plausible model."""
        return True

    @property
    def keeps_margins(self) -> bool:
        """False if that design could not keep the margins that were asked for."""
        return True

    @property
    def gamma(self) -> float | None:
        """The discount that it plans by, if that is not the objective's."""
        return None

    @property
    def budget(self) -> Budget:
        return Budget()

    def start(self, action: Array | None) -> BatchController:
        """A controller for a batch of plants, given the actions now applied if they are known."""
        return self.specification.start(action)

    def act(self, observations: Tensor) -> Tensor:
        """With no past to go by."""
        return observations.new_tensor(self.start(None).step(observations.cpu().numpy()))

    def act_on_one(self, observation: Any) -> Array | None:
        """`act` by a quicker way, for a batch of one; None if there is none."""
        return None

    def value(self, states: Tensor) -> Tensor:
        """The discounted sum of rewards from the plant's states."""
        raise ValueError("This policy keeps no value function. Use estimate_return.")

    def decay_rate(self) -> float:
        """The rate per step at which the closed loop forgets its start: its spectral gap."""
        raise ValueError("Only a feedback law has a spectral gap. Use linearise.")
