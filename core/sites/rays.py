"""Moved to ``tracing``."""

from risdfrc.sites.tracing import check_installed as check_installed
