"""The tables of a monitor, and of its forecaster."""

import numpy as np

from ...runtime import forecasters, monitor, state_space
from ...runtime.forecasters import StateSpaceForecaster
from ...runtime.monitor import Monitor
from .unit import Field, Unit

# About the operations of a test on one sensor, most of which a logarithm takes.
_TEST = 30


def add_monitor(unit: Unit, own: Monitor) -> None:
    """A one-step forecaster shares its model with the unit, which is then a feedback law's."""
    forecaster, (count, m), p = own.forecaster, own.deaf.shape, len(own.noise)
    if isinstance(forecaster, StateSpaceForecaster):
        size, step = _add_state_space(unit, forecaster)
    else:
        size, step = len(forecaster.model.centre) + p, unit.facts["model_step"]
    unit.sizes |= {name: getattr(monitor, name) for name in ("SETTLING", "CALM", "REPEATS")}
    unit.sizes |= {"WATCHED": p, "FORECASTS": count, "FORECAST_SIZE": size}
    unit.sizes |= {"TESTS": len(own.thresholds), "WATCH_DELAY": forecaster.dead_time}
    unit.add_numbers(
        monitor, "TAILS TOLERANCE FADING LOUDER FORGETTING CEILING_SHARE REPAID ABSURD"
    )
    unit.add_numbers(forecasters, "LOAD_RATE SETTLING_RATE")
    unit.add("WATCH_", own, "play centre reach noise spike travel gains thresholds")
    for name, indices in {"DEAF": own.deaf, "ANGLES": own.angles}.items():
        unit.add_indices(f"WATCH_{name}", indices)
    unit.add_indices("WATCHED_COLUMNS", own.sensors)
    lengths = {
        "as_read believed": len(own.centre),
        "firsts stems safe": m,
        "unheard": forecaster.dead_time * m,
        "forecasts": count * size,
        "errors allowance unmoved owed": p,
        "evidence": len(own.thresholds),
        "most_owed": None,
    }
    unit.fields += [Field("double", n, k) for names, k in lengths.items() for n in names.split()]
    unit.fields += [Field("int", name, p) for name in ("repeats", "stuck", "is_wild")]
    flags = "settling", "is_watching", "is_forecasting", "is_mismatch", "acts_on_fault"
    unit.fields += [Field("int", name) for name in flags]
    operations = count * step + _TEST * p * (len(own.thresholds) - p + 2)
    unit.usual, unit.most = unit.usual + operations, unit.most + operations
    unit.stack += len(own.centre) + count * (m + p) + len(own.thresholds)


def _add_state_space(unit: Unit, own: StateSpaceForecaster) -> tuple[int, int]:
    """Returns the size of its memory, and the operations of a step."""
    model, scales = own.model, own.scales
    unit.add("FORECAST_", scales, "centre spread action_centre action_radius")
    unit.add("FORECAST_", own, "resting holding")
    unit.add_numbers(state_space, "BEND")
    unit.tables |= {
        "FORECAST_DRIFT": model.drift.T,
        "FORECAST_GAIN": np.delete(model.gain, slice(1, model.linear_size), 2).transpose(2, 0, 1),
        "FORECAST_SENSOR": model.sensor.T,
        "FORECAST_UNITS": model.units.T,
        "FORECAST_CURVE": model.curve,
        "FORECAST_KNOTS": state_space.KNOTS,
        "FORECAST_CORRECTION": (model.innovation_gain / scales.outputs(scales.spread)).T,
    }
    weights = model.drift, unit.tables["FORECAST_GAIN"], model.sensor, model.units
    return sum(model.drift.shape), 2 * sum(w.size for w in (*weights, model.innovation_gain))
