"""The `glrsim` command. Each command imports the numerical libraries only when it runs."""

import io
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import click

from glrsim.cli import catalogue, comparing, predicting, reproducing, running
from glrsim.errors import GlrsimError, GlrsimWarning, suggest
from glrsim.garbage import collect_garbage_rarely


def _show_warning(usual: Callable[..., None], message: Warning | str, *details: Any) -> None:
    if isinstance(message, GlrsimWarning):
        click.echo(f"warning: {message}", err=True)
    else:
        usual(message, *details)


class _Commands(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"unknown command '{args[0]}'. {suggest(args[0], self.commands)}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a legacy code page lacks most letters
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with warnings.catch_warnings(action="always", category=GlrsimWarning):
                warnings.showwarning = partial(_show_warning, warnings.showwarning)
                return super().invoke(ctx)
        except GlrsimError as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(error.exit_code)


@click.group(
    cls=_Commands,
    commands=[
        running.run,
        running.status,
        running.explain,
        running.plot,
        predicting.predict,
        comparing.compare,
        reproducing.reproduce,
        catalogue.list_all,
        catalogue.init,
        catalogue.schema,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="glrsim")
def main() -> None:
    """Sensitivities and simulated maximum likelihood for stochastic models written in YAML."""
    collect_garbage_rarely()
