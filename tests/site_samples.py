"""A small site that the tests share."""

import tomllib

import risdfrc

TEXT = """power_dbw = 0
samples = 8

[site]
carrier_hz = 3.5e9
bandwidth_hz = 20e6
base_station = {position_m = [0, 0, 10], facing = [1, 0.2, -0.1], columns = 4}

[site.surface]
position_m = [30, 10, 4]
facing = [-1, -0.3, 0]
rows = 4
columns = 4

[site.target]
position_m = [24, 12, 1.5]
size_m = [2, 2, 0]

[[site.clutter]]
position_m = [6, -5, 1]
rcs_m2 = 10

[[site.users]]
position_m = [20, 0, 1.5]
size_m = [8, 6, 0]
count = 2
"""
SITE = tomllib.loads(TEXT)["site"]
WAVELENGTH_M = 299_792_458 / 3.5e9


def scenario_with(**changes):
    return risdfrc.Scenario(power_dbw=0, samples=8, site=SITE | changes)
