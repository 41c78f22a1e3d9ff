"""The policy and the environment that a user drops into a Stable-Baselines3 script of their own."""
