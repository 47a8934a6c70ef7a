"""`mosaicctl map`: runs a folder of files through a pipeline, and resumes if interrupted."""

import json
import shutil
import sys
import warnings
from collections import Counter, deque
from collections.abc import Mapping
from pathlib import Path
from typing import TextIO

import click

from mosaicd.client.client import Client
from mosaicd.client.protocol import DaemonError, DaemonUnreachable
from mosaicd.ctl.daemon import ask, socket_option
from mosaicd.ctl.options import parameter_option, priority_option
from mosaicd.ctl.output import BadInput, console, on_interrupt, plain
from mosaicd.ctl.results import fetch_into
from mosaicd.events import Row
from mosaicd.folders import FolderError

_LOG = ".mosaicctl-map"  # in the output folder: a line of JSON for each job begun, and each saved
_IN_FLIGHT = 64
# In place of the pipeline's expiry, which jobs would pass just by waiting for one another.
_DEADLINE_S = 365 * 86400


@click.command("map")
@click.argument("pipeline")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("output", type=click.Path(file_okay=False, path_type=Path))
@parameter_option
@priority_option
@socket_option
def map_folder(
    socket: Path,
    pipeline: str,
    folder: Path,
    output: Path,
    parameters: dict[str, str],
    priority: int,
) -> None:
    """Run a job on each entry of FOLDER, and save the results in OUTPUT.

    Run it again after an interruption or a failure, and it does only what is left.
    """
    from rich.progress import MofNCompleteColumn, Progress  # imported late, for a quick start

    if output.exists() and output.samefile(folder):
        raise BadInput("the results need a folder of their own")
    output.mkdir(parents=True, exist_ok=True)
    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    entries = [path for path in entries if path.resolve() != output.resolve()]
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with (
        on_interrupt("The jobs under way go on. Run this again to fetch them and do the rest."),
        (output / _LOG).open("a+", encoding="ascii", errors="replace") as log,
        Progress(*columns, console=console(stderr=True), disable=not sys.stderr.isatty()) as bar,
    ):
        batch = _Batch(socket, pipeline, parameters, priority, entries, output, log)
        todo = [path for path in entries if not batch.is_saved(path)]
        task = bar.add_task("", total=len(entries), completed=len(entries) - len(todo))
        under_way: deque[tuple[Path, str | None]] = deque()
        for number, path in enumerate(todo, 1):
            under_way.append((path, batch.begin(path)))
            while under_way and (len(under_way) >= _IN_FLIGHT or number == len(todo)):
                batch.finish(*under_way.popleft())
                bar.advance(task)
    done = len(todo) - batch.failures
    click.echo(f"{done} done, {len(entries) - len(todo)} done before, {batch.failures} failed")
    sys.exit(bool(batch.failures))


class _Batch:
    def __init__(
        self,
        socket: Path,
        pipeline: str,
        parameters: Mapping[str, str],
        priority: int,
        entries: list[Path],
        output: Path,
        log: TextIO,
    ) -> None:
        self._socket = socket
        self._pipeline = pipeline
        self._parameters = parameters
        self._priority = priority
        self._stems = Counter(path.stem for path in entries)
        self._output = output
        self._log = log
        self._noted = _read_log(log)
        self.failures = 0

    def is_saved(self, path: Path) -> bool:
        saved = self._note_on(path).get("saved")
        return saved is not None and (self._output / saved).exists()

    def begin(self, path: Path) -> str | None:
        """The job for a file: an earlier one if that may still bring a result, or a new one."""
        job = self._note_on(path).get("job")
        if job and self._is_alive(job):
            return str(job)
        try:
            with warnings.catch_warnings(action="ignore"):
                job = Client(self._socket).submit(
                    self._pipeline,
                    path,
                    parameters=self._parameters,
                    priority=self._priority,
                    deadline_s=_DEADLINE_S,
                )
        except DaemonUnreachable:
            raise
        except (DaemonError, OSError, FolderError) as error:
            if isinstance(error, DaemonError) and not _is_about_the_file(error):
                raise
            self._fail(path, error)
            return None
        self._note(path, job=job)
        return job

    def finish(self, path: Path, job: str | None) -> None:
        def place(result_name: str) -> Path:
            suffix = Path(result_name).suffix
            stem = path.stem if suffix and self._stems[path.stem] == 1 else path.name
            target = self._output / (stem + suffix)
            if target.is_dir() and target.name == self._noted.get(path.name, {}).get("earlier"):
                shutil.rmtree(target)  # an earlier result of this command, now out of date
            return target

        if job is not None:
            try:
                saved = fetch_into(self._socket, job, self._output, place, None)
            except DaemonUnreachable:
                raise
            except DaemonError as error:  # it failed, or its result was kept no longer
                self._fail(path, error)
            else:
                self._note(path, job=job, saved=saved.name)

    def _is_alive(self, job: str) -> bool:
        try:
            (row,) = ask(self._socket, "jobs", job=job)["jobs"]
        except DaemonUnreachable:
            raise
        except DaemonError:
            return False
        return row["state"] in ("waiting", "running", "done")

    def _terms(self, path: Path) -> list[object]:
        """What a result was made from. If any of it changes, the job is run again."""
        paths = [path, *path.rglob("*")] if path.is_dir() else [path]
        facts = [entry.stat() for entry in paths if entry.exists()]
        changed = max((entry.st_mtime_ns for entry in facts), default=0)
        return [self._pipeline, self._parameters, sum(entry.st_size for entry in facts), changed]

    def _note_on(self, path: Path) -> Row:
        note = self._noted.get(path.name, {})
        return note if note and note.get("terms") == self._terms(path) else {}

    def _note(self, path: Path, **facts: str) -> None:
        before = self._noted.get(path.name, {})
        earlier = before.get("saved") or before.get("earlier")
        note = {"file": path.name, "terms": self._terms(path), "earlier": earlier, **facts}
        self._noted[path.name] = note
        print(json.dumps(note), file=self._log, flush=True)

    def _fail(self, path: Path, error: Exception) -> None:
        self.failures += 1
        print(plain(f"{path.name}: {error}", keep="\n"), file=sys.stderr)


def _is_about_the_file(error: DaemonError) -> bool:
    """A refusal of one file does not stop the rest. A wrong pipeline or parameter does."""
    return str(error).startswith("the file has")


def _read_log(log: TextIO) -> dict[str, Row]:
    log.seek(0)
    noted = {}
    line = "\n"
    for line in log:
        try:
            note = json.loads(line)
            noted[note["file"]] = note
        except (ValueError, KeyError, TypeError):
            continue  # cut short by the interruption
    if not line.endswith("\n"):
        log.write("\n")
    return noted
