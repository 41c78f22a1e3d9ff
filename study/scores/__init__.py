"""The reference scores that ship with the suites, and what keeps them current."""
