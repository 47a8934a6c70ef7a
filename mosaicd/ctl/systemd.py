"""`mosaicctl systemd`: hands out the unit and its companions."""

import re
import sysconfig
from pathlib import Path

import click

from mosaicd.ctl.output import BadInput, plain
from mosaicd.fleet.bundled import bundled

_USUAL_PROGRAM = re.compile(r"/opt/mosaicd/bin/(\w+)")


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
def systemd(folder: Path) -> None:
    """Write the systemd unit, the sysusers file and example drop-ins into FOLDER.

    The unit starts the mosaicd that is installed beside this mosaicctl.
    """
    scripts = Path(sysconfig.get_path("scripts"))

    def installed(match: re.Match[str]) -> str:
        word = str(scripts / match[1]).replace("%", "%%")
        return f'"{word}"' if " " in word else word

    sources = sorted(path for path in bundled("systemd").iterdir() if path.is_file())
    for source in sources:
        if (folder / source.name).exists():
            raise BadInput(f"{folder / source.name} is already there; name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        text = _USUAL_PROGRAM.sub(installed, source.read_text())
        (folder / source.name).write_text(text)
        click.echo(plain(folder / source.name))
    if scripts.parts[1] in ("home", "root", "tmp"):
        advice = f"the service cannot see {scripts}; install mosaicd under /opt/mosaicd instead"
        click.echo(plain(f"Note: {advice}"), err=True)
