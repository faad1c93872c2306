"""Run MD on two make-believe hosts, kill it, restart, and compare with an unbroken run on one rank.

    sudo python tools/two_hosts.py md.toml FOLDER --mpiexec mpiexec.openmpi

Each host is a set of Linux namespaces with its own name, network, shared memory and temporary folder. A virtual
Ethernet cable joins the two, and touches no other network. It needs root, iproute2 and util-linux. The input should
set run.checkpoint_steps to 1 or 2, and have some twenty steps.
"""

import argparse
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

ADDRESSES = {"first": "192.0.2.1", "second": "192.0.2.2"}  # from a range that is reserved for examples
NAMESPACES = ["--net", "--uts", "--ipc", "--mount"]
CABLE = "cable"
STEPS_BEFORE_KILL = 5
TOLERANCE = 2e-3  # eV, on the total energy of each step
BIN = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
DCDFT = str(shutil.which("dcdft", path=BIN))


class Host:
    """Its namespaces last as long as a process that waits in them."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.enter = ["nsenter", "--target", str(pid), *NAMESPACES, f"--wd={Path.cwd()}"]
        self._network = Path(f"/proc/{pid}/ns/net").readlink()
        if self._network == Path("/proc/self/ns/net").readlink():
            sys.exit("The host has no network of its own.")

    def kill_programs(self) -> None:
        """All that run on this host, as a crash would."""
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if int(process.name) != self.pid and (process / "ns/net").readlink() == self._network:
                    os.kill(int(process.name), signal.SIGKILL)

    def bytes_sent(self) -> int:
        counter = f"/sys/class/net/{CABLE}/statistics/tx_bytes"
        return int(subprocess.check_output([*self.enter, "cat", counter]))


@contextmanager
def host(name: str, scratch: Path) -> Iterator[Host]:
    set_up = [
        f"hostname {name}",
        f"mount --bind {shlex.quote(str(scratch / 'hosts'))} /etc/hosts",
        f"mount -t tmpfs none {shlex.quote(str(scratch / 'tmp'))}",
        "mount -t tmpfs none /dev/shm",
        "mount -t sysfs none /sys",  # where MPI looks for the network's devices
        "ip link set lo up",
        "echo ready",
        "exec cat",  # which ends when this program does
    ]
    command = ["unshare", *NAMESPACES, "sh", "-c", " && ".join(set_up)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as waiting:
        if not waiting.stdout.readline():
            sys.exit("Cannot make the hosts. This needs root, and a kernel that allows namespaces.")
        made = Host(waiting.pid)
        try:
            yield made
        finally:
            made.kill_programs()


def connect(hosts: dict[str, Host]) -> None:
    first, second = hosts.values()
    ends = f"{CABLE} type veth peer name {CABLE} netns {second.pid}"
    subprocess.run([*first.enter, "ip", "link", "add", *ends.split()], check=True)
    for name, each in hosts.items():
        subprocess.run([*each.enter, "ip", "address", "add", f"{ADDRESSES[name]}/24", "dev", CABLE], check=True)
        subprocess.run([*each.enter, "ip", "link", "set", CABLE, "up"], check=True)


def write_remote_shell(path: Path, remote: Host) -> None:
    """What mpiexec calls in place of rsh, with a host's name and a command."""
    path.write_text(f'#!/bin/sh\nshift\nexec {shlex.join(remote.enter)} sh -c "$*"\n')
    path.chmod(0o755)


def launcher(mpiexec: str, remote_shell: Path, ranks: tuple[int, int]) -> list[str]:
    """With so many ranks on each host."""
    places = ",".join(f"{name}:{count}" for name, count in zip(ADDRESSES, ranks, strict=True))
    if "HYDRA" in subprocess.check_output([mpiexec, "--version"], text=True):
        options = ["-launcher", "rsh", "-launcher-exec", str(remote_shell), "-hosts", places]
    else:
        options = ["--allow-run-as-root", "--bind-to", "none", "--mca", "plm_rsh_agent", str(remote_shell)]
        options += ["--host", places]
    return [mpiexec, *options, "-n", str(sum(ranks))]


def broken_run(md: list[str], mpiexec: str, scratch: Path) -> dict:
    """The results of a run that starts on 1 + 1 ranks, is killed on both hosts, and goes on with 1 + 2."""
    (scratch / "tmp").mkdir()
    names = {"localhost": "127.0.0.1"} | ADDRESSES
    (scratch / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))
    environment = os.environ | {"TMPDIR": str(scratch / "tmp"), "OMP_NUM_THREADS": "1"}
    with ExitStack() as stack:
        hosts = {name: stack.enter_context(host(name, scratch)) for name in ADDRESSES}
        first, second = hosts.values()
        connect(hosts)
        write_remote_shell(scratch / "rsh", second)

        start = [*first.enter, *launcher(mpiexec, scratch / "rsh", (1, 1)), *md]
        running = subprocess.Popen(start, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        wait_for_steps(running)
        second.kill_programs()
        first.kill_programs()
        running.communicate()
        if running.returncode == 0:
            sys.exit("The run ended before it could be killed. Give it more steps.")

        restart = [*first.enter, *launcher(mpiexec, scratch / "rsh", (1, 2)), *md, "--restart", "--json"]
        results = json.loads(subprocess.check_output(restart, env=environment))
        print(f"The second host sent {second.bytes_sent() / 1e6:.1f} MB through the cable.")
        return results


def wait_for_steps(running: subprocess.Popen) -> None:
    steps = 0
    for line in running.stderr:
        print(line, end="", file=sys.stderr)
        steps += line.startswith("md ")
        if steps > STEPS_BEFORE_KILL:
            return
    sys.exit("The run ended before it could be killed.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input")
    parser.add_argument("folder", type=Path, help="a new one, for the output")
    parser.add_argument("--mpiexec", default="mpiexec", help="of MPICH or Open MPI")
    arguments = parser.parse_args()
    mpiexec = shutil.which(arguments.mpiexec, path=BIN) or sys.exit(f"{arguments.mpiexec} is not installed.")
    md = [DCDFT, "md", arguments.input, "-o"]
    with tempfile.TemporaryDirectory() as scratch:
        broken = broken_run([*md, str(arguments.folder / "broken")], mpiexec, Path(scratch))
    whole = json.loads(subprocess.check_output([*md, arguments.folder / "whole", "--json"]))
    difference = abs(np.subtract(broken["total_energies"], whole["total_energies"])).max()
    print(f"Over {whole['steps']} steps, the total energies differ by at most {difference:.1e} eV.")
    sys.exit(0 if difference < TOLERANCE else 1)


if __name__ == "__main__":
    main()
