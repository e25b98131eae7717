"""Lists a release's public-looking names from its own commit: ``list_names.py NUMBER COMMIT``.

Each line of ``release_NUMBER.txt`` is a module, and a name in it that has no leading underscore.
A function is followed by its parameters, and a class by its fields and methods.
"""

import ast
import subprocess
import sys
from pathlib import Path


def git(*arguments):
    return subprocess.run(["git", *arguments], check=True, capture_output=True, text=True).stdout


def names_in(body):
    """Each public name that these statements define, with its node."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found = [node.name]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = getattr(node, "targets", None) or [node.target]
            found = [n.id for t in targets for n in ast.walk(t) if isinstance(n, ast.Name)]
        else:
            continue
        yield from ((name, node) for name in found if not name.startswith("_"))


def details(node):
    if isinstance(node, ast.ClassDef):
        return ["class", *dict(names_in(node.body))]
    if isinstance(node, ast.FunctionDef):
        arguments = node.args
        return ["def", *(a.arg for a in arguments.args + arguments.kwonlyargs)]
    return ["value"]


def lines(commit):
    for path in git("ls-tree", "-r", "--name-only", commit, "octrl_d3rlpy").split():
        if path.endswith(".py"):
            module = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
            body = ast.parse(git("show", f"{commit}:{path}")).body
            for name, node in dict(names_in(body)).items():
                yield " ".join([f"{module.partition('.')[2]}:{name}", *details(node)])


if __name__ == "__main__":
    number, commit = sys.argv[1:]
    Path(__file__).with_name(f"release_{number}.txt").write_text("\n".join(lines(commit)) + "\n")
