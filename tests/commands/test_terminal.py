"""What a command prints in any encoding, after Ctrl-C, and when a write fails."""

import io
import json
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout

import pytest

from octrl_d3rlpy import cli
from octrl_d3rlpy.cli import main

FIT = "fit θ.csv --state θ,v --action u --reward r --time t --episode run"
EACH = {
    "demo": "demo",
    "inspect": "inspect θ.csv",
    "fit": FIT,
    "export": "export p.d3",
    "report": "report p.d3",
    "check": "check p.d3 θ.csv",
    "rollout": "rollout p.d3 --env Pendulum-v1",
}


@pytest.fixture
def inputs(spring, spring_algo, workdir):
    spring.table().rename(columns={"x": "θ"}).to_csv("θ.csv", index=False)
    spring_algo.save("p.d3")


@pytest.fixture
def ctrl_c():
    """A job in the background starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda *_: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def printed(command, encoding, status=0):
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding) for _ in range(2))
    with redirect_stdout(out), redirect_stderr(err):
        assert main(command.split()) == status
    assert out.errors == err.errors == "strict"
    return (err if status else out).buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(("encoding", "theta"), [("cp1252", r"\u03b8"), ("utf-8", "θ")])
def test_commands_print_in_any_encoding(inputs, encoding, theta):
    out = printed(FIT, encoding)
    assert f"({theta}, v) -> (u)" in out and "Verdict: good" in out
    assert f"octrl fit '{theta}.csv'" in printed("inspect θ.csv", encoding)
    assert f"Wrote {theta}.npz" in printed("export p.d3 θ.npz", encoding)
    assert f"{theta}.d3" in printed("report θ.d3", encoding, status=1)


def test_json_keeps_every_name_in_any_encoding(inputs):
    assert json.loads(printed(f"{FIT} --json", "ascii"))["state"] == ["θ", "v"]


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_ctrl_c_gets_one_line(name, ctrl_c, monkeypatch):
    monkeypatch.setattr(cli.COMMANDS[name], "run", ctrl_c)
    assert printed(EACH[name], "ascii", status=130) == f"octrl {name}: interrupted\n"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with pytest.raises(KeyboardInterrupt):
        main(["--traceback", *EACH[name].split()])


@pytest.mark.parametrize("disguise", [ImportError, RuntimeError])
def test_so_does_one_that_a_slow_import_turns_into_another_error(disguise, ctrl_c, monkeypatch):
    def load():
        try:
            ctrl_c()
        except KeyboardInterrupt:
            raise disguise("initialization failed") from None

    monkeypatch.setattr(cli, "_quiet_d3rlpy", load)
    assert printed(FIT, "ascii", status=130) == "octrl fit: interrupted\n"


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        *(f"export p.d3 new.{suffix}" for suffix in ("c", "npz", "onnx", "pt")),
        *(f"inspect θ.csv --plot new.{suffix}" for suffix in ("png", "pdf", "svg")),
        "report p.d3 --output new.html",
        f"{FIT} --output new.d3",
    ],
    ids=lambda command: command.split()[-1],
)
def test_a_failed_write_gives_its_cause_and_advice_once(inputs, command):
    # Unlimited first, so that the libraries have written their caches.
    printed(command, "utf-8")
    before = {name: os.stat(name).st_ino for name in os.listdir()}
    with files_of_at_most(200):
        error = printed(command, "utf-8", status=1)
    name, *_, path = command.split()
    assert error == (
        f"octrl {name}: error: [Errno 27] Cannot write to {path}: File too large. "
        "Raise the limit on a file's size, or write elsewhere.\n"
    )
    assert {name: os.stat(name).st_ino for name in os.listdir()} == before


@pytest.mark.slow
def test_output_that_nobody_reads_gets_one_line(inputs):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "octrl_d3rlpy", "inspect", "θ.csv", "--json"]
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=buffered, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, "octrl inspect: error: [Errno 32] Broken pipe\n")
