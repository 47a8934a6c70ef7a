"""The solver process. Reads pickled questions from the daemon and writes back each improvement."""

import contextlib
import os
import pickle
import sys
from pathlib import Path

from mosaicd.daemon.question import Answer, Question

_NICE = 5


def main() -> None:
    # SCIP may print, and nothing but answers may reach the daemon's pipe.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    # Short of processor or memory, the board should sacrifice this before the daemon or a task.
    # It leads a group of its own, and where Linux shares time by group, nice alone does nothing.
    os.nice(_NICE)
    for knob, value in (("oom_score_adj", 800), ("autogroup", _NICE)):
        with contextlib.suppress(OSError):
            Path("/proc/self", knob).write_text(str(value))
    import pyscipopt  # noqa: F401

    answers.write(b"\n")  # it has loaded
    answers.flush()

    def tell(answer: Answer, *, final: bool = False) -> None:
        data = pickle.dumps((final, answer))
        answers.write(len(data).to_bytes(4) + data)
        answers.flush()

    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        question: Question = pickle.load(sys.stdin.buffer)
        tell(question.answer(tell), final=True)


if __name__ == "__main__":
    main()
