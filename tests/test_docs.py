"""Run what the README, the docs and the tutorials tell users to run."""

import os
import re
import runpy
import shutil
import site
import subprocess
import sys
from pathlib import Path

import jupytext
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


WITHOUT_EXTRAS = """
import sys
sys.modules |= dict.fromkeys("ax matplotlib moocore optuna plotly psutil pymoo tabulate".split())
"""
COMMANDS = """
import botorch_epal.cli
print(botorch_epal.__file__)
find_pareto_set(train, space, maximize=maximize, max_evals=2, checkpoint="run.npz")
botorch_epal.cli.main(["init"])
botorch_epal.cli.main(["next", "campaign.toml", "-q", "8"])
botorch_epal.cli.main(["pick", "run.npz", "--best", "accuracy"])
"""


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES[1:])], ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda p: p.name)
def test_tutorials_run_as_notebooks(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SMOKE_TEST", "1")
    cells, namespace = jupytext.read(path).cells, {"__name__": "__main__"}
    assert cells[0].cell_type == "markdown"
    for cell in cells:
        if cell.cell_type == "code":
            exec(cell.source, namespace)
    assert "evaluations" in capsys.readouterr().out.lower()


@pytest.mark.parametrize(("model", "q", "budget"), [("default", 4, 150), ("independent", 4, 200)])
def test_the_tutorials_loop_converges(model, q, budget):
    tutorial = runpy.run_path(str(ROOT / "tutorials" / "swap_qnehvi.py"))
    assert tutorial["loop"](tutorial["epal"], tutorial[model], q, budget).converged


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_from_an_installed_copy_with_no_extras(source, tmp_path):
    def run(*command, **options):
        return subprocess.check_output(command, text=True, **options)

    project, target = tmp_path / "project", tmp_path / "site"
    shutil.copytree(
        ROOT / "botorch_epal",
        project / "botorch_epal",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (project / "studies").mkdir()
    for name in ("pyproject.toml", "README.md", "LICENSE", "studies/tables.toml"):
        shutil.copy(ROOT / name, project / name)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", project)
        (requirement,) = (project / "dist").glob("*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Copy"]):
            run("git", *arguments, cwd=project)
        requirement = f"git+{project.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, requirement)
    # -S skips the .pth file that points at the checkout.
    path = os.pathsep.join([str(target), *site.getsitepackages()])
    script = "\n".join([WITHOUT_EXTRAS, *python_blocks(PAGES[0]), COMMANDS])
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path}}
    output = run(sys.executable, "-S", "-c", script, **options)
    command = target / "bin" / "botorch-epal"
    assert "run.html" in run(sys.executable, "-S", command, "report", "run.npz", **options)
    assert "converged" in output and "8 pending" in output and str(target) in output
    assert "The best result so far, for the highest accuracy" in output
    assert (target / "botorch_epal" / "py.typed").exists()
