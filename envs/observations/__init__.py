"""The kernels that fill an observation."""
