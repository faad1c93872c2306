"""Runs that share a folder."""

import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import dcdft
from dcdft.io.folder_lock import LOCK_NAME, locked
from dcdft_cli.main import main
from dcdft_cli.runs import job
from helpers import chain, lay_out, write_input


def scf(*options):
    return CliRunner().invoke(main, ["scf", "run.toml", *options], catch_exceptions=False)


def test_a_folder_in_use_is_refused_until_its_holder_is_killed():
    write_input(chain(1))
    lay_out({"run.out/report.txt": "earlier"})
    script = "from dcdft.io.folder_lock import Path, locked\nwith locked(Path('run.out')): input('locked\\n')"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        for options in [], ["--overwrite"], ["--restart"]:
            refused = scf(*options)
            assert refused.exit_code == 2
            assert f"run.out is in use by another run (process {holder.pid} " in refused.stderr
        assert scf("--dry-run").exit_code == 0
        assert Path("run.out/report.txt").read_text() == "earlier\n"
        holder.kill()
    assert Path("run.out", LOCK_NAME).exists()
    assert scf("--overwrite").exit_code == 0
    assert not Path("run.out", LOCK_NAME).exists()


def test_a_run_holds_a_new_folder_while_it_writes(monkeypatch):
    refused = []

    def try_to_lock(path, text):
        with pytest.raises(dcdft.InputError, match="in use"), locked(path.parent):
            pass
        refused.append(path.name)

    write_input(chain(1))
    monkeypatch.setattr(job, "write_text", try_to_lock)
    assert scf().exit_code == 0
    assert "results.json" in refused


def test_results_that_appear_during_planning_are_kept(monkeypatch):
    write_input(chain(1))
    monkeypatch.setattr(job, "require_memory", lambda *_: lay_out({"run.out/results.json": "{}"}))
    assert "holds an earlier run" in scf().stderr
