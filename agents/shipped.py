"""Which shipped agent stands behind a name such as "ppo"."""

from risdfrc.agents.runs import shipped_names

# The metrics that the agents of a mix of scenarios were trained on.
_MIXED_METRICS = ("ci", "mmse", "zf")


def shipped_choice(algorithm: str, qos: str, tracking: bool, usual_qos: str) -> tuple[str, str]:
    """Return the name of the best shipped agent for an instance's metric, and a note if it never trained on that.

    ``usual_qos`` is the signal model's metric whose agent stands in where no other fits.
    """
    wanted = [f"{algorithm}-{qos}"]
    if qos in _MIXED_METRICS:
        wanted.insert(0, f"{algorithm}-mixed")
    if qos == "none" and usual_qos != "ci":
        wanted = []  # The agents without QoS are symbol-level ones.
    if tracking:
        wanted = [f"{algorithm}-motion", f"{algorithm}-tracking", *wanted]
    for name in wanted:
        if name in shipped_names():
            return name, ""
    return f"{algorithm}-{usual_qos}", f"trained for {usual_qos}, not {qos}"
