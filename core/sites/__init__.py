"""Real sites: positions, planar arrays, and channels from distances or from traced rays."""
