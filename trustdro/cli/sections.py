"""Help that lists a command's flags by task."""

from collections.abc import Callable
from typing import Any, TypeAlias

import click

Decorator: TypeAlias = Callable[[Any], Any]
REST = "Help"


def section(title: str, *flags: Decorator) -> Decorator:
    """Add these flags to a `Sectioned` command, under a heading of their own."""

    def apply(command: Any) -> Any:
        before = len(command.params)
        for flag in flags:
            flag(command)
        command.sections.insert(0, (title, command.params[before:]))  # decorators run from the last up
        return command

    return apply


class Sectioned(click.Command):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.sections: list[tuple[str, list[click.Parameter]]] = []

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        placed = {flag for _, flags in self.sections for flag in flags}
        rest: list[click.Parameter] = [
            flag for flag in self.get_params(ctx) if isinstance(flag, click.Option) and flag not in placed
        ]
        for title, flags in (*self.sections, (REST, rest)):
            with formatter.section(title):
                formatter.write_dl([row for flag in flags if (row := flag.get_help_record(ctx))])
