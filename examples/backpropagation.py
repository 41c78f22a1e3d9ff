"""Train a network from channels to a design by backpropagation through the model, and compare it as a solver.

Usage: python backpropagation.py [UPDATES] [INSTANCES]
"""

import sys
from collections.abc import Sequence

import numpy as np
import torch

import risdfrc

SCENARIO = risdfrc.Scenario(antennas=4, ris_elements=16, users=2, samples=8)
POOL = 4096
BATCH = 64


def mlp(inputs: int, outputs: int) -> torch.nn.Module:
    """Return a network from so many complex numbers, as pairs of reals, to so many."""
    layers = [torch.nn.Linear(2 * inputs, 64), torch.nn.ReLU(), torch.nn.Linear(64, 64), torch.nn.ReLU()]
    return torch.nn.Sequential(*layers, torch.nn.Linear(64, 2 * outputs))


def apply(network: torch.nn.Module, inputs: torch.Tensor) -> torch.Tensor:
    """Apply an ``mlp`` to the last axis."""
    return torch.view_as_complex(network(torch.view_as_real(inputs).flatten(-2)).unflatten(-1, (-1, 2)))


def unit(rows: torch.Tensor) -> torch.Tensor:
    """Scale the last axis to norm one."""
    return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)


class Designer(torch.nn.Module):
    """One network sets each element from its path to the target; another mixes each slot from the links' beams."""

    def __init__(self, users: int) -> None:
        super().__init__()
        self.element = mlp(1, 1)
        self.slot = mlp(users, 1 + users)

    def forward(self, instances: Sequence[risdfrc.Instance]) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the waveforms and the reflections."""

        def stacked(name: str) -> torch.Tensor:
            return torch.tensor(np.stack([getattr(each, name) for each in instances]), dtype=torch.complex64)

        link = stacked("bs_to_ris")
        direct = stacked("target_direct")[:, None]
        via_ris = stacked("target_ris")[:, None]
        reflections = apply(self.element, (via_ris.mT * link @ direct.mH).sgn()).sgn().mT
        beam = (direct + via_ris * reflections @ link).sgn().conj()
        users = unit(stacked("user_direct") + stacked("user_ris") * reflections @ link)
        wanted = stacked("symbols").mT
        # Where each user's signal lands under the radar's beam, relative to its symbol and to the first user's.
        landed = beam @ users.mT / wanted
        rotation = landed[..., :1].sgn()
        mix = apply(self.slot, landed / rotation)
        slots = mix[..., :1] / rotation * beam + (mix[..., 1:] * wanted) @ users.conj()
        return instances[0].amplitude * slots.sgn().mT, reflections[:, 0]


def train(updates: int) -> Designer:
    """Return a network that has climbed the reward of draws that no suite holds."""
    torch.manual_seed(0)
    pool = [SCENARIO.draw(seed) for seed in range(min(POOL, updates * BATCH))]
    network = Designer(SCENARIO.users)
    optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for update in range(updates):
        batch = [pool[index] for index in torch.randint(len(pool), (BATCH,))]
        sinr_db, penalty = risdfrc.torch_score(batch, *network(batch))
        optimiser.zero_grad()
        (penalty - sinr_db).mean().backward()
        optimiser.step()
        schedule.step()
        if update % 100 == 0:
            print(f"update {update}: {sinr_db.mean():.2f} dB, penalty {penalty.mean():.2f}")
    return network


def main(updates: int = 1000, instances: int = 48) -> None:
    """Train, and print the table."""
    network = train(updates)

    def solver(instance: risdfrc.Instance) -> risdfrc.Design:
        waveforms, reflections = network([instance])
        return risdfrc.Design(waveforms[0].numpy(force=True), reflections[0].numpy(force=True))

    risdfrc.compare({"mine": solver}, SCENARIO, instances=instances)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
