"""The flexlib command."""

import argparse
import os
import sys
import warnings

import flexlib
from flexlib.cli import studies


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="flexlib",
        description="Direction finding and channel estimation for flexible antennas.",
    )
    parser.add_argument("--version", action="version", version=f"flexlib {flexlib.__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    studies.add_commands(commands)
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            return options.run(options) or 0
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
