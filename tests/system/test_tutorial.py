"""The tutorial's C program, built on the controller that the tutorial exports."""

from evaluation.harness.compiled import WARNINGS, run_tool
from evaluation.harness.pages import FENCE, run_examples
from evaluation.harness.store import ROOT


def test_the_program_compiles_and_acts_as_python_does(workdir):
    page = ROOT / "docs" / "tutorial.md"
    controller = run_examples(page)["tracking"].controller()
    (workdir / "main.c").write_text(dict(FENCE.findall(page.read_text(encoding="utf-8")))["c"])
    run_tool("cc", *WARNINGS, "main.c", "heater.c", "-lm")
    controller.reset(action=[0.0])
    [power] = controller.step([21.0, 42.0])
    assert run_tool(workdir / "a.out") == f"power {power:.1f}, status 0\n"
