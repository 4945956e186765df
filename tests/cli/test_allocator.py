"""Tests that only the command sets the options of glibc's allocator."""

import ctypes
import os
import platform

import pytest

import l0torch as l0
from l0torch.cli.main import main
from tests.helpers import grey, noisy

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")


@pytest.fixture
def calls(monkeypatch):
    """Return a list that gets the arguments of each call to mallopt."""
    calls = []

    class Library(ctypes.CDLL):
        def mallopt(self, *arguments):
            calls.append(arguments)

    monkeypatch.setattr(ctypes, "CDLL", Library)
    for name in [name for name in os.environ if name.startswith(("MALLOC_", "GLIBC_TUNABLES"))]:
        monkeypatch.delenv(name)
    l0.write_image("a.png", noisy(grey(16)))
    return calls


def test_the_library_sets_none(calls):
    l0.restore_file("a.png", "b.png", task="denoise", method="unrolled")
    assert calls == []


@pytest.mark.parametrize(("method", "count"), [("unrolled", 2), ("epiht", 0)])
def test_the_command_sets_them_for_a_network(method, count, calls):
    assert main(["denoise", "a.png", "-o", "b.png", "--method", method]) == 0
    assert len(calls) == count


def test_the_users_own_settings_are_kept(calls, monkeypatch):
    monkeypatch.setenv("MALLOC_TOP_PAD_", "1")
    assert main(["denoise", "a.png", "-o", "b.png", "--method", "unrolled"]) == 0
    assert calls == []
