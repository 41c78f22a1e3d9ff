"""The search for a target whose channel is unknown: its posterior, the beams that follow from it, its environment."""
