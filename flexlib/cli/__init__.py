"""The flexlib command. It parses flags, calls the library, and prints.

- The commands: `doa`, `channel`, `calibrate`, and `studies` for run, status, report, init,
  methods and warnings. `doa_report` and `channel_report` hold what the first two print and draw.
- The flags that they share: `recording`, `geometry`, `directions` and `method_flags`.
  `transmitter` has those of `channel` for a second end.
- `values` turns a flag's text into values, and `flags` turns a message's keywords into flags.
"""

import argparse
import os
import re
import sys
import warnings

from flexlib.cli import calibrate, channel, doa, studies
from flexlib.cli.flags import MessagePrinter
from flexlib.version import __version__

# Shells report a program that Ctrl-C ended as 128 + SIGINT.
_EXIT_INTERRUPTED = 130


def main(arguments: list[str] | None = None) -> int:
    """Run the command line, or else the given `arguments`, and return the exit code."""
    words = sys.argv[1:] if arguments is None else arguments
    parser, commands = build_parsers()
    options = parser.parse_args(_protect_negative_numbers(words))
    printer = MessagePrinter(commands[options.command], words)

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        printer.remark(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show_warning
        try:
            return options.run(options, printer) or 0
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough. Python's last flush must not fail too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, OSError) as error:
            printer.remark(f"error: {error}")
            return 1
        except KeyboardInterrupt:
            return _EXIT_INTERRUPTED


def build_parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Return the parser of the whole command line, and that of each command by its name.

    Each command sets the default `run`, a function of the parsed flags and a `MessagePrinter`.
    """
    parser = argparse.ArgumentParser(
        prog="flexlib",
        description="Direction finding and channel estimation for flexible antennas.",
    )
    parser.add_argument("--version", action="version", version=f"flexlib {__version__}")
    commands = parser.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )
    studies.add_commands(commands)
    doa.add_command(commands)
    channel.add_command(commands)
    calibrate.add_command(commands)
    return parser, commands.choices


def _protect_negative_numbers(words: list[str]) -> list[str]:
    """Put a space before a list such as -1,0,1, which argparse would take for a flag."""
    if words[:1] == ["run"]:  # Its flags go to Snakemake as they are.
        return words
    return [f" {word}" if re.match(r"-\.?\d", word) else word for word in words]
