"""Tests an extension in the real host.

It needs `cubbyhole` on PATH, and the project's folder as the working directory.
"""

import atexit
import functools
import json
import shutil
import subprocess
import tempfile
import uuid
from typing import Any

_FOLDER = tempfile.mkdtemp(prefix="cubbyhole-")
atexit.register(shutil.rmtree, _FOLDER, ignore_errors=True)


class CallError(Exception):
    """A call or another command failed. The message is what the host printed."""


class Install:
    """The project's extension, built if it has changed, and installed with no data."""

    def __init__(self) -> None:
        extension, tenant = _build_and_add(), f"test-{uuid.uuid4()}"
        _cubbyhole("tenant", "create", tenant)
        self._id: str = json.loads(_cubbyhole("--json", "install", tenant, extension))["id"]

    def call(self, function: str, input: object = None) -> Any:
        """Calls a function and returns its answer."""
        text = json.dumps({} if input is None else input)
        return json.loads(_cubbyhole("call", self._id, function, "--input-file", "-", input=text))

    def set_setting(self, name: str, value: object) -> None:
        _cubbyhole("settings", "set", "--", self._id, name, json.dumps(value))

    def set_secret(self, name: str, value: str) -> None:
        _cubbyhole("secrets", "set", "--", self._id, name, input=value)


@functools.cache
def _build_and_add() -> str:
    built = json.loads(_cubbyhole("--json", "build", "--if-changed"))
    _cubbyhole("extension", "add", built["component"])
    return str(built["name"])


def _cubbyhole(*args: str, input: str = "") -> str:
    command = ["cubbyhole", "--database", f"sqlite:{_FOLDER}/test.db", *args]
    done = subprocess.run(command, input=input, capture_output=True, encoding="utf-8", check=False)
    if done.returncode != 0:
        raise CallError(done.stderr.strip())
    return done.stdout
