"""The gains policy: a network that chooses how far each slot, and the surface, follows each direction."""
