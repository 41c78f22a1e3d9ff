"""From a new objective to a report with your own agent in it. Usage: python own_problem.py [STEPS] [INSTANCES]."""

import sys

from stable_baselines3 import PPO

import risdfrc

problem = risdfrc.Problem(
    name="worst user's SINR",
    maximize=lambda s: 10 * s.user_sinr.log10(),  # A column for each user, of which the worst counts.
    subject_to=lambda s: {"radar": s.radar_sinr.log10() - 0.8},  # The radar keeps 8 dB.
    unit="dB",
    scenario=risdfrc.Scenario(precoding="linear", qos="none", ris_elements=32, user_noise_dbm=-40),
)


def main(steps: int = 100_000, instances: int = 20) -> None:
    """Train stock PPO on the compact view, and compare it with the references on held-out draws."""
    env = risdfrc.make_sb3_env("RISDFRC-Compact-v0", problem=problem)
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=256, learning_rate=1e-3, seed=0).learn(steps)
    methods = {"mine": model, "random-phase": "random-phase"}
    risdfrc.compare(methods, problem=problem, instances=instances, out="results/own-problem")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
