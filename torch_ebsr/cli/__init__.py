"""The ``torch-ebsr`` command. Each subcommand is a module with ``configure(parser)`` and ``run(args)``."""

import argparse
import warnings
from collections.abc import Sequence

from .. import __version__
from ..utils.process import as_command, explained, lacks_memory
from . import demo, evaluate, fuse, gpu_check, train, upscale
from .options import USER_ERRORS, report

COMMANDS = {
    "upscale": upscale,
    "fuse": fuse,
    "evaluate": evaluate,
    "train": train,
    "demo": demo,
    "gpu-check": gpu_check,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    parser = argparse.ArgumentParser(prog="torch-ebsr", description="Empirical Bayesian image super-resolution.")
    parser.add_argument("--version", action="version", version=f"torch-ebsr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        text = module.__doc__ or ""
        layout = argparse.RawDescriptionHelpFormatter
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text, formatter_class=layout)
        module.configure(command)
    with as_command(), warnings.catch_warnings():
        args = parser.parse_args(argv)
        warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")
        try:
            return int(COMMANDS[args.command].run(args))
        except (*USER_ERRORS, RuntimeError) as error:
            if not isinstance(error, USER_ERRORS) and not lacks_memory(error):
                raise
            report(f"error: {explained(error)}")
            return 1
        except KeyboardInterrupt as stop:
            report("interrupted")
            return stop.args[0] if stop.args else 130
