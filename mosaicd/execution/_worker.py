"""Keeps one Python function loaded, and calls it for each request.

Usage: python -P -u _worker.py FD module:function
Requests and replies are JSON lines on socket FD.
"""

import importlib
import json
import os
import socket
import sys
import traceback
from pathlib import Path


def main() -> None:
    channel = socket.socket(fileno=int(sys.argv[1]))
    channel.setblocking(True)
    channel.set_inheritable(False)
    sys.path.insert(0, str(Path.cwd()))
    module, name = sys.argv[2].split(":")
    function = getattr(importlib.import_module(module), name)
    for line in channel.makefile():
        request, failure = json.loads(line), ""
        os.environ.update(request["env"])
        try:
            inputs = {task: Path(path) for task, path in request["inputs"].items()}
            function(inputs, Path(request["output"]))
        except Exception as error:  # noqa: BLE001  (the user's function may raise anything)
            traceback.print_exc()
            failure = f"{type(error).__name__}: {error}"[:200]
        channel.sendall(json.dumps(failure).encode() + b"\n")


if __name__ == "__main__":
    main()
