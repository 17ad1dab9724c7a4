import fcntl

import pytest
from hypothesis import settings

from app.runtime import environment

environment.use_one_thread()
environment.prepare()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_a_fresh_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def cores(request, tmp_path_factory):
    """Beside another busy test, ranks that often wait for each other take ten times as long."""
    with (tmp_path_factory.getbasetemp().parent / "cores.lock").open("w") as lock:
        alone = request.node.get_closest_marker("alone")
        fcntl.flock(lock, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        yield
