"""The HTML report: what it says, and the numbers behind it."""

import base64
import html
import re
from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from d3rlpy.dataset import Episode

from octrl_d3rlpy import ConvergenceWarning, OCTRLConfig
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.data.episodes import LogDataset, to_transitions
from octrl_d3rlpy.report import write_report
from octrl_d3rlpy.report.evidence import Forecast, SimulatedRuns, View
from octrl_d3rlpy.report.plots import coordinates
from octrl_d3rlpy.signals.columns import Columns

pytestmark = pytest.mark.slow

# Markup, mathtext that does not parse, a control character, and a script that the font lacks.
NAMES = Columns(("<script>alert(1)</script>", "$\\frac{$ 速度\x01"), ('_u" & {{ 7 }}',), dt=0.1)


def fit(dataset, **settings):
    algo = OCTRLConfig(**settings).create()
    algo.fit(dataset)
    return algo


def linear_logs(states, actions, episodes, length, fails_beyond=np.inf):
    """A stable linear system, pushed at random."""
    rng = np.random.default_rng(0)
    a = 0.9 * np.eye(states) + 0.05 * np.eye(states, k=1)
    b = 0.1 + 0.1 * rng.normal(size=(actions, states))
    logs = []
    for _ in range(episodes):
        u, x = rng.uniform(-2, 2, (length, actions)), [rng.uniform(-1, 1, states)]
        while (
            len(x) < length and abs((following := x[-1] @ a + u[len(x) - 1] @ b)[0]) < fails_beyond
        ):
            x.append(following)
        x, u = np.array(x), u[: len(x)]
        rewards = 1 - (x**2).sum(1, keepdims=True) - 0.3 * (u**2).sum(1, keepdims=True)
        logs.append(Episode(x, u, rewards, len(x) < length))
    return LogDataset(logs)


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", page)).split())


def figure_texts(page):
    """The text in each figure, by its description. Fails on a figure that is not valid XML."""
    found = re.findall(r'<img src="data:image/svg\+xml;base64,([^"]*)" alt="([^"]*)"', page)
    trees = {alt: ElementTree.fromstring(base64.b64decode(svg)) for svg, alt in found}
    return {alt: [t.text for t in tree.iterfind(".//{*}text")] for alt, tree in trees.items()}


def report_of(algo, folder, **options):
    write_report(algo, folder / "report.html", **{"horizon": 30} | options)
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def named(spring_data):
    return fit(LogDataset(spring_data.episodes, NAMES))


@pytest.fixture(scope="module")
def page(named, spring, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return report_of(named, folder, data=spring.dataset(seed=1), title="</title><script>")


def test_the_page_opens_with_the_verdict(page, named):
    verdict, text = named.verdict(horizon=30), words(page)
    assert f'<section id="verdict" class="{verdict.level}">' in page
    assert all(0 < text.find(reason) < text.find("Predicted return") for reason in verdict.reasons)
    assert f"Logging policy{verdict.logged_return:.4g}" in text
    assert all(name in text for name in named.choices)
    assert "held out only if the model was not fitted on them. None of their" in text
    assert 'class="caution"' not in page


def test_the_page_names_the_solver_and_shows_a_formula_as_text(each_solver_algo, tmp_path):
    algo = each_solver_algo.with_reward("-s0**2 - (s1<-9) - (s1>9)")
    text = words(report_of(algo, tmp_path))
    solver = {
        "quadratic": "LQR",
        "local": "IMEX",
        "smooth": "policy iteration",
        "network": "fitted HJB",
    }
    assert f"Solver{solver[algo.choices['value_basis']]}" in text
    assert "the formula -s0**2 - (s1<-9) - (s1>9)" in text


def test_the_settings_show_the_cost_that_was_given_or_learned(page, spring_algo, tmp_path):
    assert "Action costQuadraticCost: " in words(page) and "Lookahead" not in words(page)
    text = words(report_of(spring_algo.with_reward("-s0**2 - a0**2"), tmp_path))
    assert "Action costthe terms in the actions of -s0**2 - a0**2" in text


def test_names_stay_text(page):
    assert "<script" not in page
    assert all(name in words(page) for name in NAMES.state + NAMES.action)
    labels = figure_texts(page)["Maps of the value and of each action"]
    assert {"<script>alert(1)</script>", "$\\frac{$ 速度 ", 'Policy: _u" & {{ 7 }}'} <= set(labels)


def test_the_page_has_the_gains_and_the_verdicts_margins_on_a_bode_plot(page, named):
    texts, margins = figure_texts(page), named.verdict(horizon=30).margins
    steps = texts["The response of each sensor to a step of each action"]
    assert {"<script>ale…</script>", *NAMES.action} <= set(steps)
    # A force moves the spring's rest by as much, and leaves it no speed.
    assert re.search(r"</script> 1 1 to 1 .* ≈ 0 .* Stepped between", words(page))
    bode = texts["The Bode plot of the loop, with its margins"]
    assert f"delay margin {margins.delay} steps" in bode and "Phase margin" in words(page)


def test_the_page_needs_no_other_file(page):
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    assert not re.search(r"url\(|@import|https?:", page)


def test_forecasts_measure_a_known_drift(spring, spring_algo):
    """Logs of a system with an extra push: the model's errors follow from the push alone."""
    push, states = np.array([0.0, 0.05]), [np.array([[1.0, 0.0]])]
    actions = np.random.default_rng(0).uniform(-1, 1, (11, 1))
    for action in actions[:-1]:
        states.append(spring.step(states[-1], action[None]) + push)
    episode = Episode(np.vstack(states), actions, np.zeros((11, 1)), False)
    model = spring_algo.model
    rows = to_transitions([episode, episode], model.columns)
    found = Forecast.on_logs(View(model, coordinates(spring_algo)), rows)
    drift = np.cumsum([np.linalg.matrix_power(spring.a, k) @ push for k in range(10)], axis=0)
    assert found.lengths.tolist() == [10, 10]
    assert found.errors(steps=1)[0] == pytest.approx(push, abs=1e-4)
    assert found.errors()[0] == pytest.approx(np.abs(drift).mean(0), abs=1e-3)


def test_an_angle_is_followed_across_its_seam(spring_algo):
    model = SimpleNamespace(columns=Columns(("angle", "v"), ("u",), angles=(0,)))
    view, angles = View(model, coordinates(spring_algo)), torch.linspace(3, 4, 5).double()
    states = model.columns.embed(torch.stack([angles, 4 * angles * (-1) ** torch.arange(5)], 1))
    assert view.unwrap(view.read(states))[:, 0] == pytest.approx(angles.numpy())
    assert view.unwrap(view.read(states))[:, 1] == pytest.approx(states[:, 2].numpy())


def test_gaps_are_where_the_policy_leaves_the_data(spring_algo):
    model = spring_algo.model
    view = View(model, coordinates(spring_algo))
    assert SimulatedRuns.run(model, 30).support.min() > 0.5

    # One run in two rests on known ground. The other leaves it, and much later is far away.
    states = torch.zeros(40, 2, 2, dtype=torch.float64)
    states[5:, 1], states[20:, 1] = torch.tensor([4.0, 0.5]), torch.tensor([50.0, 0.0])
    actions = torch.zeros_like(states[..., :1])
    support = model.problem.uncertainty.support(states.flatten(0, 1), actions.flatten(0, 1)).view(
        40, 2
    )
    loop = SimulatedRuns(states, actions, support, torch.ones(40, 2, dtype=torch.bool))
    [gap] = loop.gaps(view)
    assert (gap.state.tolist(), gap.runs, gap.cause) == ([4.0, 0.5], 0.5, "State not logged")
    assert replace(loop, running=states[..., 0] == 0).gaps(view) == []


def test_one_state_in_single_transitions_by_the_paper_method(tmp_path):
    with pytest.warns(ConvergenceWarning):
        algo = fit(linear_logs(1, 1, episodes=150, length=2), method="paper", max_iterations=5)
    text = words(report_of(algo, tmp_path))
    assert "single steps" in text
    assert "The solver stopped before it converged." in text
    assert "max_iterations 5 (set by hand)" in text


def test_twelve_states_three_actions_and_terminations(tmp_path):
    logs = linear_logs(12, 3, episodes=40, length=14, fails_beyond=1.0)
    algo = fit(logs, pinned={"value_basis": "quadratic", "quadratic": (0.1, 0.0)})
    page = report_of(algo, tmp_path, plot="s7, s2")
    texts = figure_texts(page)
    assert {"s7", "s2", "Policy: a2"} <= set(texts["Maps of the value and of each action"])
    responses = texts["States, actions and support over time under the policy"]
    assert {*logs.columns.state, *logs.columns.action} <= set(responses)
    assert "s11 =" in words(page) and "s7 =" not in words(page)
    assert "A cross marks a termination" in words(page)


def test_the_command_reads_logs_by_the_policys_columns(spring, workdir, capsys):
    table = spring.table()
    table.to_csv("old.csv", index=False)
    # Half of these rows were fitted on. The rest come from a machine whose motor was reversed.
    table.assign(u=table.u.where(table.run < 15, -table.u)).to_csv("new.csv", index=False)
    reading = ["--time", "t", "--episode", "run"]
    assert main(["fit", "old.csv", *reading, "--state=x,v", "--action=u", "--reward=r"]) == 0
    assert main(["report", "policy.d3", "--data", "new.csv", *reading, "--horizon=30"]) == 0
    assert capsys.readouterr().out.endswith("Saved report.html\n")
    text = words((workdir / "report.html").read_text(encoding="utf-8"))
    assert "Sets u from x, v every 0.1 s" in text
    assert "At least 50% of their transitions are identical" in text
    assert "much worse than its own" in text

    for arguments, complaint in [
        (["--output=policy.d3"], "one of the inputs"),
        (["--time=t"], "Add --data"),
        (["--plot=y"], "no column 'y'"),
        (["--plot=x,x"], "one or two different columns"),
        (["--data", "new.csv", *reading, "--dt=0.2"], "same state, action, angle and dt"),
        (["--data", "new.csv", "--state=x"], "1 state and 1 action columns"),
    ]:
        assert main(["report", "policy.d3", "--output=refused.html", *arguments]) == 1
        assert complaint in (errors := capsys.readouterr().err)
    assert "Without --time, the rows are taken to be 0.1 s apart" in errors
    assert not (workdir / "refused.html").exists()
