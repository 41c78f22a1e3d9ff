"""Whatever a user hands to ``compare``, as methods."""
