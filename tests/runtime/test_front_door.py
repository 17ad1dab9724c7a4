"""./run, with a stand-in for micromamba that builds an empty environment."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT, execute

MICROMAMBA = """#!/bin/bash
prefix=$6
echo "$prefix" >>"$(dirname "$0")/builds"
mkdir -p "$prefix/bin" "$prefix/etc"
sleep 0.2
grep -q broken "$8" && { echo "nothing provides broken"; exit 1; }
grep -q external "$8" || echo "# settings" >"$prefix/etc/prte-mca-params.conf"
printf '#!/bin/bash\\necho "$*"\\n' >"$prefix/bin/python"
chmod +x "$prefix/bin/python"
"""
PREFIX = ["checkout/run", "exec", "printenv", "CONDA_PREFIX"]


@pytest.fixture(autouse=True)
def checkout():
    for folder in ("checkout", "tools"):
        Path(folder).mkdir()
    shutil.copy(ROOT / "run", "checkout")
    Path("checkout/environment.yml").write_text("first")
    Path("tools/micromamba").write_text(MICROMAMBA)
    Path("tools/micromamba").chmod(0o755)


def shell():
    return {"PATH": f"{Path('tools').resolve()}:{os.defpath}"}


def prefix(line=PREFIX):
    return Path(execute(line, env=shell()).stdout.strip())


def builds():
    return Path("tools/builds").read_text().split()


def test_commands_that_start_together_share_one_build():
    jobs = [subprocess.Popen(PREFIX, env=shell(), stdout=subprocess.PIPE) for _ in range(6)]
    shown = {job.communicate(timeout=60)[0].decode().strip() for job in jobs}
    assert [job.returncode for job in jobs] == [0] * 6
    assert list(shown) == builds()
    assert "slot:oversubscribe" in Path("checkout/.conda/etc/prte-mca-params.conf").read_text()


def test_without_locks_no_command_deletes_what_another_built():
    Path("tools/flock").write_text("#!/bin/sh\nexit 65")
    Path("tools/flock").chmod(0o755)
    jobs = [subprocess.Popen(PREFIX, env=shell(), stdout=subprocess.PIPE) for _ in range(3)]
    for job in jobs:
        assert Path(job.communicate(timeout=60)[0].decode().strip(), "bin/python").exists()


def test_a_changed_listing_leaves_the_earlier_environment_until_it_is_pruned():
    first = prefix()
    Path("checkout/environment.yml").write_text("second")
    second = prefix()
    assert (first / "bin/python").exists()
    assert Path("checkout/.conda").resolve() == second != first
    Path("checkout/environment.yml").write_text("first")
    assert (prefix(), len(builds())) == (first, 2)
    execute(["checkout/run", "prune"], env=shell())
    assert (first.exists(), second.exists()) == (True, False)


def test_an_environment_built_in_place_by_release_1_is_used_and_never_deleted_unasked():
    old = Path("checkout/.conda").resolve()
    old.mkdir()
    (old / "built-from.yml").write_text("first")
    assert prefix() == old
    (old / "etc").mkdir()
    (old / "etc/prte-mca-params.conf").write_text("rmaps_default_mapping_policy = :oversubscribe")
    assert (
        "policy=slot:oversubscribe" in execute(["checkout/run", "exec", "env"], env=shell()).stdout
    )
    Path("checkout/environment.yml").write_text("second")
    new = prefix()
    assert (old / "built-from.yml").read_text() == "first"
    execute(["checkout/run", "prune"], env=shell())
    assert old.resolve() == new


def test_a_failed_build_says_why_and_leaves_nothing():
    Path("checkout/environment.yml").write_text("broken")
    assert "nothing provides" in execute(PREFIX, status=1, env=shell()).stderr
    assert [path.name for path in Path("checkout/.environments").iterdir()] == ["lock"]


def test_a_moved_checkout_builds_again():
    prefix()
    Path("checkout").rename("moved")
    assert str(prefix(["moved/run", *PREFIX[1:]])) == builds()[1]


def test_a_sites_own_mpi_has_no_settings_to_change():
    Path("checkout/environment.yml").write_text("external")
    assert prefix() == prefix()


@pytest.mark.parametrize("name", ["solve", "sweep", "fit", "converge", "paper", "plot"])
def test_commands_are_passed_on(name):
    shown = execute(["checkout/run", name, "a", "-n", "2", "b"], env=shell()).stdout
    assert shown.endswith(f"mpirun -n 2 python -P -m app.{name} a b\n")


def test_only_our_own_commands_lose_sight_of_the_working_directory():
    line = ["checkout/run", "exec", "sh", "-c", "echo $PYTHONSAFEPATH"]
    assert execute([*line, "-m", "app.solve"], env=shell()).stdout == "1\n"
    assert execute(line, env=shell()).stdout == "\n"


def test_the_lock_asks_nothing_of_the_processor_and_covers_the_listing():
    locked = dict(line.split("==") for line in (ROOT / "environment.lock").read_text().split())
    assert not [name for name in locked if "microarch" in name]
    listing = (ROOT / "environment.yml").read_text().partition("# development")[0]
    for line in listing.partition("dependencies:")[2].splitlines():
        if spec := line.partition("#")[0].strip(" -"):
            name, version, *_ = spec.split("=")
            assert version == "*" or f"{locked[name]}.".startswith(f"{version}."), name
