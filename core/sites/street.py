"""The street suite's traced channels."""

from risdfrc.files.instance_files import STREET_DATA, load_instances
from risdfrc.instance import Instance


def street_instances() -> list[Instance]:
    """Return the held-out instances."""
    return load_instances(STREET_DATA / "street-test.npz")
