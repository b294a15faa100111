"""The flexlib command."""

import argparse
import os
import re
import sys
import warnings

from flexlib.cli import calibrate, channel, doa, run, studies
from flexlib.cli.flags import with_flags
from flexlib.version import __version__


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="flexlib",
        description="Direction finding and channel estimation for flexible antennas.",
    )
    parser.add_argument("--version", action="version", version=f"flexlib {__version__}")
    commands = parser.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )
    run.add_command(commands)
    studies.add_commands(commands)
    doa.add_command(commands)
    channel.add_command(commands)
    calibrate.add_command(commands)
    words = sys.argv[1:] if arguments is None else arguments
    if words[:1] != ["run"]:
        # A leading space keeps argparse from taking a list such as -1,0,1 for a flag.
        words = [f" {word}" if re.match(r"-\.?\d", word) else word for word in words]
    options = parser.parse_args(words)
    command = commands.choices[options.command]

    def report(kind: str, message: object) -> None:
        print(f"{kind}: {with_flags(str(message), command)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            return options.run(options) or 0
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, OSError) as error:
            report("error", error)
            return 1
        except KeyboardInterrupt:
            return 130
