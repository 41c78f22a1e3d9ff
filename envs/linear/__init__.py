"""A path that released programs import."""
