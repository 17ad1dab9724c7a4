"""What a run needs of the machine, and what it leaves there."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from mpi4py import MPI

from app.base.errors import Error, InputError
from app.runtime import environment, launcher, memory, packages
from tests.support import ENVIRONMENT, command_line, execute, sets

GB = 10**9
COMMAND = """
import argparse, os, re, signal
from pathlib import Path
from app.driver import command
def main(_):
    from petsc4py import PETSc
    from forms import compile
    caught = int(re.search(r"SigCgt:\\s*(\\w+)", Path("/proc/self/status").read_text())[1], 16)
    print([number.name for number in (signal.SIGQUIT, signal.SIGPIPE) if caught >> number - 1 & 1])
    print(*re.findall(r"/dev/shm/\\S+", Path("/proc/self/maps").read_text()), compile._cache())
    raise command.InputError("bad input")
command.launch(argparse.ArgumentParser(), main, resumable=True)
"""


@pytest.mark.parametrize("ranks", [[], ["mpirun", "-n", "2"]])
def test_petsc_takes_no_signals_and_no_temporary_files_stay(ranks):
    """SIGQUIT stands for SIGTERM, which PETSc takes along with it unless built on Open MPI."""
    Path("file").touch()
    shell = ENVIRONMENT | {"XDG_CACHE_HOME": "file/cache", "SLURM_PROCID": "0"}
    shown = execute([*ranks, sys.executable, "-c", COMMAND], status=2, env=shell).stdout
    assert "SIG" not in shown
    assert "kirchhoff-" in shown
    ours = [word for word in shown.split() if "kirchhoff-" in word or "sm_segment" in word]
    assert not [path for path in ours if Path(path).exists()]


@pytest.mark.parametrize(
    ("given", "transport"),
    [
        ({}, "self"),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, "self"),
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "8"}, None),
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, "self,vader"),
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, None),
        ({"OMPI_MCA_pml": "ucx"}, None),
    ],
)
def test_the_network_is_left_out_only_on_one_host(given, transport, monkeypatch):
    monkeypatch.setattr(os, "environ", given)
    assert environment._transports().get("OMPI_MCA_btl") == transport


def test_a_script_may_lie_beside_files_with_the_names_of_our_packages():
    for name in ("meshes.py", "forms.py"):
        Path(name).write_text("mine = True")
    Path("script.py").write_text("import app, os\napp.simulate\nprint(os.getenv('OMPI_MCA_btl'))")
    assert execute([sys.executable, "script.py"]).stdout == "None\n"
    Path("script.py").write_text("import meshes\nfrom app import simulate")
    assert "meshes.py has been imported" in execute([sys.executable, "script.py"], 1).stderr


@pytest.mark.parametrize("version", ["0.10.0.post5", "0.12.0.dev0", "0.110.0"])
def test_another_dolfinx_is_refused(version, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: version)
    with pytest.raises(Error, match=f"DOLFINx {version}, and the solver needs 0.11"):
        packages.require_dolfinx()


V1 = {"memory.limit_in_bytes": 5 * GB, "memory.stat": f"cache 9\nrss 1\ntotal_rss {GB}\n"}
V2 = {"memory.max": 5 * GB, "memory.stat": f"anon {GB}\nfile 9\n"}


@pytest.mark.parametrize(
    ("groups", "folders"),
    [
        ("4:memory:/slurm/job/step\n1:cpu:/\n0::/", {"memory/slurm/job": V1}),
        ("4:cpu,memory:/docker/a:b", {"memory": V1}),  # a container sees its own group as the root
        ("0::/job/step", {"job": V2, "job/step": V2 | {"memory.max": "max"}}),
    ],
)
def test_limits_of_control_groups_count(groups, folders):
    files = {"proc/self/cgroup": groups}
    for folder, contents in folders.items():
        files |= {f"sys/fs/cgroup/{folder}/{name}": text for name, text in contents.items()}
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(str(text))
    assert list(memory.room_in_groups(Path())) == [4 * GB]


def test_a_mesh_that_does_not_fit_under_ulimit_is_refused():
    mesh = MPI.COMM_SELF, "triangle", 2, 10**6, 1
    memory.refuse_if_too_large(*mesh)
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(
        resource.RLIMIT_AS, (psutil.Process().memory_info().vms + GB // 4, before[1])
    )
    try:
        with pytest.raises(InputError, match=r"0\.2\d* GB is free"):
            memory.refuse_if_too_large(*mesh)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


SLOW_TO_STOP = """
import os, signal, time
signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
print(os.getpid(), flush=True)
signal.sigtimedwait({signal.SIGTERM}, 60)
time.sleep(1.5)
print("saved")
"""


def start_launcher():
    line = ["-m", "app.runtime.launcher", "mpirun", "-n", "1", sys.executable, "-c", SLOW_TO_STOP]
    process = subprocess.Popen([sys.executable, *line], env=ENVIRONMENT, stdout=subprocess.PIPE)
    return process, psutil.Process(int(process.stdout.readline()))


def test_sigterm_leaves_ranks_the_time_that_mpirun_would_not():
    process, _ = start_launcher()
    process.send_signal(signal.SIGTERM)
    assert (process.communicate(timeout=60)[0].strip(), process.returncode) == (b"saved", 0)


def test_ranks_do_not_outlive_a_launcher_that_is_killed():
    process, rank = start_launcher()
    process.kill()
    assert b"saved" not in process.communicate(timeout=30)[0]
    assert not rank.is_running() or rank.status() == psutil.STATUS_ZOMBIE


def test_only_the_remark_on_the_exit_status_is_dropped():
    rule = b"-" * 74 + b"\n"
    kept = [b"why\n", rule, b"not enough slots\n", rule]
    lines = [*kept, rule, b"exited with non-zero status\n", rule, rule]
    assert b"".join(launcher.without_exit_banner(lines)) == b"".join([*kept, rule])


def test_a_plain_run_imports_nothing_slow_that_it_has_no_use_for():
    settings = {"mesh.divisions": 4, "output.frames": 0, "output.probes.middle": "[0.5, 0.5]"}
    line = command_line("solve", *sets(settings | {"time.steps": 10, "accuracy.estimate": "false"}))
    listing = execute([line[0], "-X", "importtime", *line[1:]]).stderr
    loaded = {row.rpartition("|")[2].strip() for row in listing.splitlines()}
    assert "dolfinx" in loaded
    assert not loaded & {"scipy.linalg", "scipy.optimize", "scipy.special", "scipy.spatial"}
    assert not loaded & {"h5py", "rich", "pycparser", "urllib.request"}
