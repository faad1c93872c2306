"""The docs say what the program does."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import click
import pytest

from dcdft.io.inputs import read_settings
from dcdft_cli.main import main
from helpers import BIN, EXAMPLES, launcher, needs_spms

ROOT = EXAMPLES.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def shell_blocks(page):
    return re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def test_generated_pages_are_current():
    pages = runpy.run_path(str(ROOT / "tools" / "make_manual.py"))["manual"]()
    present = [ROOT / "docs" / "input.md", ROOT / "docs" / "restarts.md", *(ROOT / "man").iterdir()]
    assert {str(path.relative_to(ROOT)): path.read_text(encoding="utf-8") for path in present} == pages


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_are_real(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', text):
        assert (page.parent / target).exists()
    for line in re.findall(r"(?m)(?:^| )dcdft (\w.*)", "\n".join(shell_blocks(page)).replace("\\\n", "")):
        command, words = main, shlex.split(line, comments=True)
        while isinstance(command, click.Group) and words:
            command = command.commands[words.pop(0)]
        values = command.make_context("dcdft", words).params
        assert all((ROOT / word).exists() for word in words if word.startswith("examples/"))
        read_settings(Path("any.xyz"), values.get("overrides", ()))


def run_in_order(page):
    """A page's commands, at low accuracy, with a fifth of their steps and less water. None may warn or be refused."""
    shutil.copytree(EXAMPLES, "examples")
    shutil.copy("examples/water/liquid96.xyz", "examples/water/liquid768.xyz")
    script = "\n".join(shell_blocks(page)).replace("\\\n", "")
    script = re.sub(r"(?m)^(pip install|\./run pytest).*|^\./run | +#.*", "", script)  # dcdft is installed already
    script = re.sub(r"(?<=md\.steps=)\d+", lambda steps: str(int(steps[0]) // 5), script)
    script = re.sub(r"(?m)\bdcdft (scf|md) .*", r"\g<0> --set dft.accuracy=low", script)
    done = subprocess.run(["bash", "-ec", script], env=os.environ | {"PATH": BIN}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower(), done.stderr
    return done.stdout


@needs_spms
@pytest.mark.slow
@pytest.mark.parametrize(("page", "folder"), [("README.md", "md.out"), ("docs/tutorial.md", "si32.out")])
def test_a_newcomers_commands_run_in_order_without_a_warning(page, folder):
    if "./run mpiexec" in (ROOT / page).read_text(encoding="utf-8"):
        launcher(2)  # skips without MPI
    output = run_in_order(ROOT / page)
    assert 2.2 < float(re.search(r"# first_peak\S* = (\S+)", output)[1]) < 2.5  # the bond of silicon
    assert "SPMS" in Path(folder, "report.txt").read_text()
    assert Path("rdf.png").stat().st_size


@pytest.mark.parametrize(("line", "expected"), [("dcdft pseudo g", "generate"), ("dcdft md --res", "--restart")])
def test_the_shell_completes(line, expected):
    script = f'eval "$(_DCDFT_COMPLETE=bash_source dcdft)"; COMP_WORDS=({line}); COMP_CWORD=2; _dcdft_completion dcdft'
    done = subprocess.run(
        ["bash", "-c", script + "; echo $COMPREPLY"], env=os.environ | {"PATH": BIN}, capture_output=True
    )
    assert done.stdout.decode().strip() == expected
