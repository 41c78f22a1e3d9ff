"""Draw the users' sum rate against the radar SINR, with and without the surface.

Run it as: python examples/rate_against_radar.py [PICTURE] [DRAWS]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import risdfrc

FLOORS = (0, 8, 16, 22, 26, 30, 32, 34, 36, 38, 40)
LABELS = {"direct": "optimised surface", "random-phase": "random surface", "no-ris": "no surface"}


def median_sinr_db(method: str, floor: float, draws: int) -> float:
    """Return the median over the draws, where one that misses the floor ranks last."""
    scenario = risdfrc.Scenario(precoding="linear", users=5, user_noise_dbm=-52, qos="rate", qos_rate=floor)
    scores = [risdfrc.solve(scenario.draw(seed), method).sinr_db for seed in range(draws)]
    return float(np.median([-np.inf if score is None else score for score in scores]))


def main(picture: str = "rate_against_radar.png", draws: str = "41") -> None:
    """Print the curves and save their picture."""
    figure = Figure((6.4, 4.0), dpi=110, layout="constrained")
    axes = figure.subplots()
    for (method, label), marker in zip(LABELS.items(), "os^", strict=True):
        curve = [median_sinr_db(method, floor, int(draws)) for floor in FLOORS]
        print(f"{method}: {' '.join(f'{sinr_db:.2f}' for sinr_db in curve)}")
        axes.plot(curve, FLOORS, marker=marker, ms=4, label=f"{label} ({method})")
    axes.set(xlabel=f"radar SINR (dB), median of {draws} draws", ylabel="floor on the sum rate (bit/s/Hz)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
