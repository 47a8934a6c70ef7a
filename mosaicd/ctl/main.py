"""The mosaicctl command line."""

import importlib

import click

from mosaicd.client.protocol import DaemonError, DaemonUnreachable
from mosaicd.ctl.output import BadInput, plain
from mosaicd.fleet.table import ConfigError, suggest
from mosaicd.folders import FolderError

# Commands are imported on use: `status` must not wait for the solver or the web server to load.
_MODULES = {
    **dict.fromkeys(("init", "keygen"), "init"),
    "check": "check",
    "systemd": "systemd",
    **dict.fromkeys(("status", "peers"), "status"),
    **dict.fromkeys(("plan", "history", "logs", "events"), "activity"),
    **dict.fromkeys(("submit", "result", "jobs", "cancel"), "jobs"),
    "map": "batch",
    **dict.fromkeys(("set", "drain", "reload"), "robot"),
    **dict.fromkeys(("send", "recv"), "mail"),
    "ping": "ping",
    "bundles": "bundles",
    "bundle": "bundle",
    **dict.fromkeys(("dashboard", "metrics"), "watch"),
    "solve": "solve",
    "testbed": "testbed",
    "size": "size",
    "trace": "record_links",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"mosaicd.ctl.{_MODULES[cmd_name]}")
        commands = (value for value in vars(module).values() if isinstance(value, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0] in ("-d", "--daemon", "--json") and not ctx.resilient_parsing:
            ctx.fail(f"put {args[0]} after the command's name")
        return super().parse_args(ctx, args)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _MODULES and not ctx.resilient_parsing:
            ctx.fail(plain(f'there is no command "{args[0]}"; {suggest(args[0], _MODULES)}'))
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        """A mistake of the user's, wherever it comes to light, ends in one line."""
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly on this one
        except (DaemonUnreachable, TimeoutError) as error:
            raise click.ClickException(plain(error)) from None
        except (ConfigError, DaemonError, FolderError) as error:
            raise BadInput(error) from None
        except OSError as error:
            raise BadInput(
                f"{error.filename}: {error.strerror}" if error.filename else error
            ) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="mosaicd")
def main() -> None:
    """Set up, watch and try out a fleet of mosaicd agents."""
