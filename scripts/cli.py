"""The ``risdfrc`` command."""

import sys
from importlib import import_module

from risdfrc import __version__
from risdfrc.errors import unknown_name

COMMANDS = {
    "train": "train an agent, and see it beside ADMM-MM in TensorBoard",
    "train-ppo": "the same, always with PPO",
    "solve": "solve one drawn or loaded instance with any method",
    "compare": "compare methods on a suite, and write a report",
    "sweep": "draw methods against one parameter of the scenario",
    "export": "write a suite as one file, for a method in another language",
    "trace": "ray-trace a site with Sionna RT into a file of instances",
    "reproduce": "redraw Figs. 3 to 9 of the paper",
    "benchmark": "time the solvers and the environments",
}


def script_name(command: str) -> str:
    """Return the module of a command. A trace.py would hide Python's own."""
    return "trace_site" if command == "trace" else command.replace("-", "_")


def main() -> None:
    """Hand the arguments to the command that the first one names."""
    name = (sys.argv[1:] or ["--help"])[0].lower().replace("_", "-")
    if name in COMMANDS:
        import_module(f"risdfrc.scripts.{script_name(name)}").main(sys.argv[2:])
    elif name == "--version":
        print(f"risdfrc {__version__}")
    elif name in ("-h", "--help"):
        lines = (f"  {command:<10} {purpose}" for command, purpose in COMMANDS.items())
        print("usage: risdfrc COMMAND [--help] [OPTIONS]\n", *lines, sep="\n")
    else:
        sys.exit(f"risdfrc: error: {unknown_name('command', name, COMMANDS)}")


if __name__ == "__main__":
    main()
