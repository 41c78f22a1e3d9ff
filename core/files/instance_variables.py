"""Moved to ``instance_files``."""

from risdfrc.files.instance_files import instance_variables as instance_variables
