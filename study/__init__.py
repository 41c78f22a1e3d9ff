"""Methods by name, suites, statistics, reports and the paper's figures."""
