"""From a site file to a report, with a picture of the site."""

from pathlib import Path

import risdfrc

site = risdfrc.load_scenario(Path(__file__).with_name("courtyard.toml"))
risdfrc.compare(["direct", "ppo", "no-ris"], site, instances=10, out="results/courtyard", workers=1)
design = risdfrc.solve(site.draw(seed=0)).design
risdfrc.draw_site(site, design, seed=0).savefig("results/courtyard/site.png")
