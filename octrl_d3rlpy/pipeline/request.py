"""What a fit is given."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..data.quality.excitation import determined_action
from ..identification.summary import summarise
from ..identification.windowing import no_window
from ..imitation.relay_controller import RelayLog
from ..problem.rewards.formula import RewardFormula
from ..problem.scaling import RewardScaling
from ..problem.settings import Settings, warn_unused
from ..signals.columns import Columns
from ..signals.transitions import Source
from .observer_choice import KALMAN_PINS, Observer, select_observer


@dataclass(frozen=True)
class Recipe:
    """How to fit.

    Attributes:
        settings: Of the plant model, the objective and the default method.
        max_samples: Fit on a random subsample of this many transitions; on all if None.
        scaling: Applied to the reward that is optimised.
        paper: The keywords of `solve_paper`, to solve by Algorithm 1; None for the default method.
        device: Where the model lives.
        kernel: What was given of `KernelSearch`'s settings; None for any other method.
    """

    settings: Settings
    max_samples: int | None = None
    scaling: RewardScaling | None = None
    paper: dict[str, Any] | None = None
    device: str = "cpu"
    kernel: dict[str, Any] | None = None


@dataclass(frozen=True)
class Request:
    """What each method is offered in turn.

    Attributes:
        source: The data.
        columns: Their meaning.
        recipe: What was asked for.
        formula: That gave the logged rewards, if it is known.
    """

    source: Source
    columns: Columns
    recipe: Recipe
    formula: RewardFormula | None = None

    @cached_property
    def determined_action(self) -> str | None:
        """The name of one that is a function of the observation, which leaves only a clone."""
        rows = summarise(self.source, self.recipe.settings.seed, "cpu").stretches
        return determined_action(rows, self.columns) if rows else None

    @cached_property
    def observer(self) -> Observer:
        """How the state is to be known. The search is slow, so the methods share it."""
        columns, settings = self.columns, self.recipe.settings
        # Recognised set-points keep a feedback law, with all that release 1 could do with one.
        is_default = not self.recipe.paper and self.recipe.kernel is None
        tracks = set(columns.setpoints) - set(columns.recognised) and is_default
        levels, relays = settings.requirements.levels, None
        if levels and (rows := summarise(self.source, settings.seed, "cpu").stretches):
            relays = RelayLog(rows, columns, levels)
        if (
            settings.memory
            or settings.requirements
            or tracks
            or (relays and relays.shows_hysteresis)
        ):
            if not self.determined_action:
                return select_observer(
                    self.source, columns, settings, bool(relays and relays.shows_relay)
                )
            least = int(settings.requirements.needs_last_action)  # Its clone needs no more.
            return Observer(None, replace(no_window(columns), lags=(0, least)))
        for name in sorted(settings.pins.keys() & {*KALMAN_PINS, "observer", "dead_time", "lags"}):
            warn_unused(name, "the fit has no memory")
        return Observer(None, no_window(columns))
