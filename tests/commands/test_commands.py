import json
import re
from contextlib import redirect_stdout
from io import StringIO

import gymnasium
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from octrl_d3rlpy import load, read_log
from octrl_d3rlpy.cli import main

FIT = "--state x,v --action u --reward r --time t --episode run"


@pytest.fixture
def octrl(capsys):
    def run(command, status=0):
        capsys.readouterr()
        assert main(command.split()) == status
        out, err = capsys.readouterr()
        return err if status else out

    return run


@pytest.fixture
def log(spring, workdir):
    spring.table().to_csv("run.csv", index=False)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder and the output of one demo, on the real data if OCTRL_DATA names them."""

    folder = tmp_path_factory.mktemp("demo")
    with redirect_stdout(StringIO()) as out:
        assert main(["demo", "--episodes", "20", "--output", str(folder)]) == 0
    return folder, out.getvalue()


@pytest.mark.slow
def test_the_demo_swings_up(demo):
    folder, out = demo
    logged, ours = map(float, re.findall(r"(?:logged policy|O-CTRL) +(-[\d.]+)", out))
    assert logged < -1000 and ours > -180
    assert "8,000 transitions in" in out
    assert Image.open(folder / "policy.png").width > 1000
    log = read_log(folder / "log.csv", state="cos,sin,velocity", action="torque", episode="episode")
    assert 8000 <= log.transition_count < 8200


@pytest.mark.slow
def test_the_demo_says_when_it_collects_its_own_data(octrl, workdir, monkeypatch):
    monkeypatch.delenv("OCTRL_DATA", raising=False)
    assert "collected just now" in octrl("demo --samples 400 --episodes 1")
    assert "pendulum_replay" in octrl("demo --dataset replay", status=1)


@pytest.mark.slow
def test_rollouts_are_seeded_and_recorded(demo, octrl, workdir):
    policy = demo[0] / "policy.d3"
    command = f"rollout {policy} --env Pendulum-v1 --max-steps 12 --json"
    result = json.loads(octrl(f"{command} --episodes 2 --seed 5 --gif swing.gif"))
    algo, env, total = load(policy), gymnasium.make("Pendulum-v1"), 0
    observation, _ = env.reset(seed=6)
    for _ in range(12):
        observation, reward, *_ = env.step(algo.predict(observation[None])[0])
        total += reward
    assert result["seeds"] == [5, 6] and result["returns"][1] == pytest.approx(total)
    assert Image.open("swing.gif").n_frames == 13


@pytest.mark.slow
def test_rollout_explains_a_wrong_environment(demo, octrl):
    command = f"rollout {demo[0] / 'policy.d3'} --env"
    assert "shape (2,)" in octrl(f"{command} MountainCarContinuous-v0", status=1)
    assert "Nowhere" in octrl(f"{command} Nowhere-v0", status=1)


def test_fit_saves_a_policy_and_prints_the_verdict(log, octrl, spring, spring_starts):
    out = octrl(f"fit run.csv {FIT} --export policy.pt")
    assert "600 transitions" in out and "every 0.1 s" in out and "Verdict: good" in out
    actions = load("policy.d3").predict(spring_starts)
    assert_allclose(actions, spring.optimal(spring_starts), atol=0.05)


def test_fit_prints_only_json_for_scripts(log, octrl):
    options = "--dt 0.2 --angle x --action-low=-1 --action-high 2 --gamma 0.9 --horizon 7"
    result = json.loads(octrl(f"fit run.csv {FIT} {options} --output out/p.d3 --json"))
    assert (result["action_low"], result["action_high"], result["dt"]) == ([-1], [2], 0.2)
    algo = load(result["policy"])
    assert (algo.gamma, algo.model.columns.angles) == (0.9, (0,))
    assert result["verdict"]["estimate"]["mean"] == algo.verdict(horizon=7).estimate.mean


def test_fit_streams_parquet_in_process_or_on_a_cluster(spring, octrl, workdir):
    from distributed import LocalCluster

    spring.table().to_parquet("run.parquet")
    command = f"fit {workdir / 'run.parquet'} {FIT} --json"
    alone = json.loads(octrl(f"{command} --stream"))
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        spread = json.loads(octrl(f"{command} --scheduler {cluster.scheduler_address}"))
        assert cluster.scheduler.n_tasks > 0
    assert spread["transitions"] == alone["transitions"] == 600
    for name, figure in alone["verdict"]["estimate"].items():
        assert spread["verdict"]["estimate"][name] == pytest.approx(figure)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"fit absent.csv {FIT}", "absent.csv"),
        (f"fit run.csv {FIT} --state x,height", "height"),
        ("fit run.csv --state x,v --action u", "--reward"),
        (f"fit run.csv {FIT} --gamma 2", "gamma"),
        (f"fit run.csv {FIT} --output run.csv", "one of the inputs"),
        (f"fit run.csv {FIT} --output .", "folder"),
        (f"fit run.csv {FIT} --export policy.txt", ".onnx"),
        (f"fit minari:some/id-v0 {FIT}", "Minari"),
        ("rollout run.csv --env Pendulum-v1", "not an OCTRL model"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(log, octrl, workdir, command, message):
    error = octrl(command, status=1)
    assert message in error and len(error.splitlines()) == 1
    assert [path.name for path in workdir.iterdir()] == ["run.csv"]


def test_a_traceback_can_be_asked_for(workdir):
    with pytest.raises(FileNotFoundError):
        main(["--traceback", "rollout", "absent.d3", "--env", "Pendulum-v1"])
