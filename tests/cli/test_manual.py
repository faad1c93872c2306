"""The docs say what the program does."""

import os
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import click
import pytest

from dcdft.io.inputs import read_settings
from dcdft.pseudo import spms
from dcdft_cli.main import main
from helpers import BIN, EXAMPLES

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


@pytest.mark.slow
def test_the_tutorial_runs_to_the_letter():
    if not spms.installed_files():
        pytest.skip("needs the spms extra")
    script = "\n".join(shell_blocks(ROOT / "docs" / "tutorial.md"))
    done = subprocess.run(["bash", "-ec", script], env=os.environ | {"PATH": BIN}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 2.2 < float(re.search(r"# first_peak\S* = (\S+)", done.stdout)[1]) < 2.5
    assert "SPMS" in Path("si32.out/report.txt").read_text()
    assert Path("rdf.png").stat().st_size


@pytest.mark.parametrize(("line", "expected"), [("dcdft pseudo g", "generate"), ("dcdft md --res", "--restart")])
def test_the_shell_completes(line, expected):
    script = f'eval "$(_DCDFT_COMPLETE=bash_source dcdft)"; COMP_WORDS=({line}); COMP_CWORD=2; _dcdft_completion dcdft'
    done = subprocess.run(
        ["bash", "-c", script + "; echo $COMPREPLY"], env=os.environ | {"PATH": BIN}, capture_output=True
    )
    assert done.stdout.decode().strip() == expected
