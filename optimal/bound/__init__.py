"""The certificates behind the upper bound. Their proofs are in docs/bound.md."""
