"""Fills numba's cache once, so that the test processes do not each compile the same kernels."""

import subprocess
import sys

SOLVE = "import risdfrc as r; i = r.Scenario().draw(0); [r.solve(i, m) for m in {}]"

if __name__ == "__main__":
    groups = (["greedy-phase", "admm-mm"], ["gradient"])
    processes = [subprocess.Popen([sys.executable, "-c", SOLVE.format(group)]) for group in groups]
    sys.exit(max(process.wait() for process in processes))
