"""Runs a command so that its process group dies with the daemon, even under SIGKILL.

Usage: python -I -S _guard.py FD COMMAND...   The daemon holds the other end of pipe FD.
"""

import os
import sys


def main() -> None:
    import _signal  # type: ignore[import-not-found]  # `signal` would double the start-up time

    lifeline, command = int(sys.argv[1]), sys.argv[2:]
    if child := os.fork():
        os.waitpid(child, 0)
    elif os.fork():  # twice, so that a command that waits for its children never sees the watcher
        os._exit(0)
    else:
        _signal.signal(_signal.SIGTERM, _signal.SIG_IGN)
        os.dup2(lifeline, 0)
        os.closerange(1, 1024)
        os.read(0, 1)
        os.killpg(0, _signal.SIGKILL)
    os.close(lifeline)
    for ignored_by_python in (_signal.SIGPIPE, _signal.SIGXFSZ):
        _signal.signal(ignored_by_python, _signal.SIG_DFL)
    try:
        os.execvp(command[0], command)
    except OSError as error:
        print(f"cannot run {command[0]}: {error.strerror}", file=sys.stderr)
        sys.exit(127)


if __name__ == "__main__":
    main()
