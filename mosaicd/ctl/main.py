"""The mosaicctl command line."""

import importlib

import click

# Commands are imported on use: `status` must not wait for the solver or the web server to load.
_MODULES = {
    "solve": "solve",
    "bundle": "bundle",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"mosaicd.ctl.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="mosaicd")
def main() -> None:
    """Set up, watch and try out a fleet of mosaicd agents."""
