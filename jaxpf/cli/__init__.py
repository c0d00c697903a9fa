"""The `jaxpf` command. Each subcommand is a module with `add_arguments(parser)` and `run(options)`."""

import argparse
import importlib.metadata
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from jaxpf.cli import cox, demo, ou, paper
from jaxpf.cli.options import seed
from jaxpf.cli.runtime import prepare_jax

__all__ = ["main"]

COMMANDS = {"demo": demo, "ou": ou, "cox": cox, "paper": paper}
# A few chains of small filters would leave a GPU idle, and wait for it at every step.
SEQUENTIAL = "demo", "cox"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status. A user's mistake is one line and status 2."""
    options = _parser().parse_args(argv)
    try:
        prepare_jax(getattr(options, "distributed", False), options.device, options.command in SEQUENTIAL)
        return COMMANDS[options.command].run(options) or 0
    except (ValueError, OSError, MemoryError) as error:
        print(f"jaxpf {options.command}: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"jaxpf {options.command}: interrupted.", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxpf", description="Particle filters in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxpf {importlib.metadata.version('jaxpf')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        # An abbreviation that works today would break when a later option shares its prefix.
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--seed", type=seed, default=0, help="the random seed (default: 0)")
        usual = "cpu" if name in SEQUENTIAL else "replicates on a GPU if there is one, and chains on the CPU"
        command.add_argument("--device", choices=("cpu", "gpu"), help=f"where to compute (default: {usual})")
        out = Path("results", name)
        command.add_argument("--out", type=Path, default=out, metavar="DIR", help=f"where to write (default: {out})")
        command.add_argument(
            "--format", choices=("png", "pdf", "svg"), default="png", help="the figures' format (default: png)"
        )
    return parser
