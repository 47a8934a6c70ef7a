"""Keeps one Python function loaded, and calls it for each request.

Usage: python -P -u _worker.py FD module:function
Requests and replies are JSON lines on socket FD. An empty line first says that it has loaded.
"""

import importlib
import inspect
import json
import os
import socket
import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

_MAX_CHARACTERS = 200


def _cooked(raw: str) -> str:
    return os.fsdecode(raw.encode("latin-1"))


def _takes_parameters(function: Callable[..., object]) -> bool:
    try:
        return "parameters" in inspect.signature(function).parameters
    except (ValueError, TypeError):  # compiled code may have no signature
        return False


def _call(function: Callable[[], object]) -> str:
    """Returns why it failed, if it did."""
    try:
        if inspect.iscoroutine(returned := function()):
            import asyncio  # imported late, as it is slow and seldom needed

            asyncio.run(returned)
    except SystemExit as ending:
        return f"it exited with {ending.code}"[:_MAX_CHARACTERS] if ending.code else ""
    except Exception as error:  # noqa: BLE001  (the user's function may raise anything)
        traceback.print_exc()
        return f"{type(error).__name__}: {error}"[:_MAX_CHARACTERS]
    return ""


def main() -> None:
    channel = socket.socket(fileno=int(sys.argv[1]))
    channel.setblocking(True)
    channel.set_inheritable(False)
    for stream in (sys.stdout, sys.stderr):  # the daemon reads UTF-8, whatever the locale
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    sys.path.insert(0, str(Path.cwd()))
    module, name = sys.argv[2].split(":")
    function = getattr(importlib.import_module(module), name)
    takes_parameters = _takes_parameters(function)
    folder = Path.cwd()
    pid = os.getpid()
    channel.sendall(b"\n")
    variables: dict[str, str] = {}
    for line in channel.makefile():
        request = json.loads(line)
        for stale in variables.keys() - request["env"].keys():
            os.environ.pop(stale, None)
        variables = {name: _cooked(value) for name, value in request["env"].items()}
        os.environ.update(variables)
        inputs = {task: Path(_cooked(path)) for task, path in request["inputs"].items()}
        more = {"parameters": request["parameters"]} if takes_parameters else {}
        os.chdir(folder)
        failure = _call(partial(function, inputs, Path(_cooked(request["output"])), **more))
        if os.getpid() != pid:  # the function has forked, and only its parent may answer
            os._exit(bool(failure))
        channel.sendall(json.dumps(failure).encode() + b"\n")


if __name__ == "__main__":
    main()
