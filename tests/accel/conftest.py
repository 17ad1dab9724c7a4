import pytest

from app import accel
from tests.support import ENVIRONMENT


@pytest.fixture(autouse=True)
def switched_on(monkeypatch):
    """These tests are of the speed code itself, even where all others run without it."""
    monkeypatch.setenv(accel.SWITCH, "1")
    monkeypatch.setitem(ENVIRONMENT, accel.SWITCH, "1")
