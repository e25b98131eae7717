"""Where each released module and name is now.

A place is ``module:name``, below the package. If ``(old=new ...)`` follows, the function there
takes those keywords under other names.
"""

#: Packages that are gone.
PACKAGES = ("core", "identification.rival")

#: Modules that are gone, and where most of each one's names are.
MOVED = {
    # Release 1.
    "algo.export": "export.traced",
    "algo.learning": "pipeline.learning",
    "algo.queries": "algo.octrl",
    "algo.model": "pipeline.model",
    "core.controller": "policies.solved",
    "core.costs": "problem.costs",
    "core.costs.base": "problem.costs.base",
    "core.costs.quadratic": "problem.costs.quadratic",
    "core.costs.smoothed": "problem.costs.smoothed",
    "core.costs.weighted": "problem.costs.weighted",
    "core.coverage": "identification.coverage",
    "core.diagnostics": "paper.diagnostics",
    "core.dynamics": "identification.dynamics",
    "core.estimate": "ope.returns",
    "core.estimators": "paper.regressors",
    "core.features": "numerics.features",
    "core.fit": "solvers.auto",
    "core.frame": "identification.normaliser",
    "core.imex": "numerics.iteration",
    "core.kernels": "paper.kernels",
    "core.local": "solvers.imex",
    "core.nodes": "numerics.interpolation",
    "core.operator_control": "paper.hjb",
    "core.operator_inputs": "paper.validation",
    "core.operator_model": "paper.model",
    "core.paper": "paper.controller",
    "core.probes": "solvers.action_grid",
    "core.quadratic": "solvers.lqr",
    "core.records": "records",
    "core.regression": "numerics.ridge",
    "core.reward": "problem.rewards.regression",
    "core.sampling": "numerics.sampling",
    "core.settings": "problem.settings",
    "core.simulate": "simulation.rollout",
    "core.smooth": "solvers.policy_iteration",
    "core.survey": "identification.summary",
    "core.termination": "identification.termination",
    "core.transitions": "signals.transitions",
    "core.trust": "ope.verdict",
    "core.tuning": "numerics.model_selection",
    "core.world": "problem.control_problem",
    "data.cells": "data.tabular.cells",
    "data.checks": "data.quality.checks",
    "data.columns": "signals.columns",
    "data.exploration": "data.quality.excitation",
    "data.faults": "data.quality.faults",
    "data.files": "files",
    "data.formula": "signals.formula",
    "data.logs": "data.readers.logs",
    "data.minari": "data.readers.minari",
    "data.names": "signals.names",
    "data.pendulum": "data.readers.pendulum",
    "data.pieces": "data.streaming.pieces",
    "data.recorded": "data.readers.h5",
    "data.resampling": "data.tabular.resampling",
    "data.shard_reader": "data.streaming.shard_reader",
    "data.shards": "data.streaming.shards",
    "data.sources": "data.readers.sources",
    "data.tables": "data.tabular.layout",
    "data.text": "data.readers.text",
    # Release 2.
    "compat.functions": "compat.release_1.solvers",
    "identification.plain": "identification.numpy_form",
    "identification.rival.candidates": "identification.narx.candidates",
    "identification.rival.contest": "identification.narx.cross_validation",
    "identification.rival.drift": "identification.narx.drift",
    "identification.rival.narx": "identification.narx.model",
    "identification.rival.record": "identification.narx.log",
    "identification.state_space.forgetting": "identification.state_space.initial_state",
    "ope.examination": "compat.release_2.experiments",
    "ope.replay": "compat.release_2.replay",
    "ope.stability": "simulation.stability",
    "pipeline.predictive_model": "compat.release_2.model",
    "policies.plain": "compat.release_2.functions",
    "problem.plain": "problem.numpy_form",
    "simulation.processes": "compat.release_2.processes",
    "simulation.simulator": "plants.noisy_step",
    "simulation.standing": "simulation.optimality_gap",
    "simulation.trial": "compat.release_2.worlds",
    "simulation.worlds": "compat.release_2.worlds",
}


def _in(module: str, names: str) -> dict[str, str]:
    return {name: f"{module}:{name}" for name in names.split()}


#: By module, gone or not: the names that today's module does not have, and their places.
RENAMED = {
    # Release 1.
    "algo.config": _in("algo.options", "Numbers PAPER_ONLY as_cost"),
    "algo.export": _in("compat.release_1.algo", "export_policy"),
    "algo.learning": {
        "Bounds": "algo.recipe:Bounds",
        "T": "records:T",
        "fit_world": "problem.fitting:fit_problem",
        **_in("compat.release_1.algo", "action_bounds learn extend swap_reward"),
    },
    "algo.queries": {"Queries": "algo.octrl:OCTRL"},
    "algo.saving": _in("compat.release_1.algo", "write_model read_model save_algo"),
    "commands.common": _in("compat.release_1.files", "require_output"),
    "core.controller": {
        "Controller": "policies.solved:SolvedPolicy",
        "Handover": "policies.switching:SwitchingPolicy",
    },
    "core.dynamics": {
        "Screen": "identification.robust:RobustWeights",
        "difference_rows": "identification.dynamics:finite_differences(frame=normaliser)",
    },
    "core.estimate": {
        "MAX_HORIZON": "plants.scenario:MAX_HORIZON",
        "estimate_return": "compat.release_2.experiments:estimate_return(world=problem)",
    },
    "core.estimators": {
        "Design": "paper.regressors:RegressionProblem",
        "Regression": "paper.regressors:FactorisedRegression",
        "Rows": "compat.release_1.world:Rows",
    },
    "core.fit": {
        "Controller": "policies.solved:SolvedPolicy",
        **_in("compat.release_1.solvers", "Shape solve"),
    },
    "core.frame": {
        "Frame": "identification.normaliser:Normaliser",
        "Surface": "identification.manifold:ConstraintManifold",
        "spread": "identification.normaliser:landmarks_of(unit=x)",
        "whitening": "compat.release_1.world:whitening",
        **_in("numerics.linalg", "MAX_QUADRATIC_COLUMNS products symmetric"),
    },
    "core.imex": _in("compat.release_1.solvers", "imex"),
    "core.local": {
        "LocalSolution": "policies.tabular:TabularPolicy",
        "Operator": "solvers.markov_chain:MarkovChain",
        "solve_local": "compat.release_1.solvers:solve_local",
    },
    "core.probes": _in("solvers.policy_iteration", "axis_probes parabola"),
    "core.quadratic": {
        "CANDIDATES": "solvers.lqr:_DESIGNS",
        "Regulator": "policies.linear:LQRPolicy",
        "regulator_for": "compat.release_1.solvers:regulator_for",
    },
    "core.records": {
        "pack": "records:pack(value=tree)",
        "record": "compat.release_1.files:record",
        "unpack": "records:unpack(value=tree)",
    },
    "core.regression": {
        "Sums": "numerics.ridge:NormalEquations",
        **_in("numerics.linalg", "CHUNK_ROWS in_chunks"),
    },
    "core.reward": {
        "RewardFit": "problem.rewards.regression:RewardRegression",
        "StateReward": "problem.rewards.regression:RegressedReward",
    },
    "core.sampling": {
        "Draws": "numerics.sampling:Rng",
        "pivoted_cholesky": "numerics.linalg:pivoted_cholesky",
        "thin": "numerics.sampling:grid_subsample",
    },
    "core.simulate": {
        "Policy": "simulation.rollout:StateFeedback",
        **_in("compat.release_1.solvers", "Ensemble Referee simulate"),
    },
    "core.smooth": {
        "Expansion": "policies.kernel:KernelFunction",
        "visited_states": "solvers.placement:visited_states(world=problem draws=rng)",
        **_in("compat.release_1.solvers", "evaluate solve_smooth"),
    },
    "core.survey": {
        "Logbook": "identification.summary:BehaviourStats",
        "Survey": "identification.summary:DatasetSummary",
    },
    "core.trust": {
        "compare": "compat.release_2.experiments:compare(world=problem)",
        "estimate_return": "compat.release_2.experiments:estimate_return(world=problem)",
        "judge": "compat.release_2.experiments:judge(world=problem)",
        "logged_return": "ope.verdict:logged_return(world=problem)",
        "usual_horizon": "compat.release_1.world:usual_horizon",
    },
    "core.tuning": {
        "Choice": "numerics.model_selection:Hyperparameters",
        "Pins": "numerics.model_selection:FixedHyperparameters",
        "Rows": "numerics.model_selection:Samples",
        "Trial": "numerics.model_selection:TunedFit",
        "fit_function": "numerics.model_selection:fit_function(pins=fixed)",
        "tune_function": "numerics.model_selection:tune_function(pins=fixed)",
    },
    "core.world": {
        "World": "problem.control_problem:ControlProblem",
        "fit_world": "problem.fitting:fit_problem",
    },
    "data.readers.arrays": _in("data.readers.hdf5", "datasets_in read_hdf5"),
    "data.readers.formats": _in("data.readers.flat_arrays", "END_FLAGS"),
    "data.rows": _in("numerics.guards", "LARGEST"),
    "data.text": _in("data.readers.headers", "MAX_TITLE_ROWS"),
    "report.evidence": {
        "ClosedLoop": "report.evidence:SimulatedRuns",
        "KNOWN_GROUND": "report.evidence:MIN_SUPPORT",
        "wrap": "data.rows:wrap",
    },
    # Release 2.
    "export.linearisation": _in(
        "compat.release_2.linearisation", "Plant MarkovPlant HiddenPlant resting_point linearise"
    ),
    "identification.plain": {
        "plain_expansion": "identification.numpy_form:numpy_expansion",
        "plain_model": "identification.numpy_form:numpy_model",
        "plain_network": "identification.numpy_form:numpy_network",
    },
    "identification.rival.candidates": {
        "Candidate": "identification.narx.candidates:NarxCandidate",
        "Structure": "identification.narx.candidates:NarxOrders",
    },
    "identification.rival.contest": {
        "Contest": "identification.narx.cross_validation:CrossValidation",
        "Rival": "identification.narx.cross_validation:ReferenceNarx",
        "find_rival": "identification.narx.cross_validation:find_reference(plant=data)",
    },
    "identification.rival.record": {"Record": "identification.narx.log:NarxLog"},
    "identification.state_space.forecasting": {
        "Contest": "identification.state_space.forecasting:HeldOutForecasts"
    },
    "identification.state_space.forgetting": {
        "Forgetting": "identification.state_space.initial_state:InitialStatePenalty"
    },
    "identification.state_space.parameters": {
        "Structure": "identification.state_space.parameters:Nonlinearities"
    },
    "identification.state_space.plant": _in("identification.lags", "reach_of"),
    "identification.state_space.subspace": _in("identification.lags", "MAX_DEAD_TIME block_edges"),
    "numerics.model_selection": {"Trial": "numerics.model_selection:TunedFit"},
    "ope.returns": {
        "MAX_HORIZON": "plants.scenario:MAX_HORIZON",
        **_in("compat.release_2.experiments", "Experiment estimate_return"),
    },
    "ope.verdict": _in("compat.release_2.experiments", "judge compare"),
    "pipeline.observer_choice": _in("compat.release_2.functions", "choose_observer"),
    "policies.base": {"Policy": "policies.base:FeedbackLaw"},
    "problem.fitting": _in("compat.release_2.functions", "fit_scaled update_scaled"),
    "problem.plain": {"plain_reward": "problem.numpy_form:numpy_reward"},
    "runtime.batch_controller": _in("compat.release_2.runtime", "plausible_actions"),
    "runtime.planner": {"Situation": "runtime.planner:InitialCondition"},
    "simulation.rollout": {"Feedback": "simulation.rollout:StateFeedback"},
    "simulation.standing": {"Standing": "simulation.optimality_gap:OptimalityGap"},
    "simulation.worlds": _in("plants.noisy_step", "INFLATION scarcity"),
    "solvers.loop_shaping": {"Upsets": "solvers.loop_shaping:DesignDisturbances"},
}
