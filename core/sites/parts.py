"""Where pickles of earlier releases look for a site's tables."""

from risdfrc.sites.site import Array, Clutter, Place, Surface, Target, Users

__all__ = ["Array", "Clutter", "Place", "Surface", "Target", "Users"]
