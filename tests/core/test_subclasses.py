"""Users add fields and checks of their own to a scenario or an instance."""

from dataclasses import dataclass, replace

import pytest

import risdfrc
from samples import SMALL, random_design


@dataclass(frozen=True, kw_only=True)
class NamedScenario(risdfrc.Scenario):
    label: str = "street"

    def __post_init__(self):
        super().__post_init__()
        object.__setattr__(self, "label", self.label.upper())


@dataclass(frozen=True, kw_only=True, eq=False)
class NamedInstance(risdfrc.Instance):
    label: str = "street"

    def __post_init__(self):
        super().__post_init__()
        object.__setattr__(self, "label", self.label.upper())


def test_a_subclass_of_scenario_runs_both_checks_and_draws_the_same():
    scenario = replace(NamedScenario(**SMALL.settings()), label="roof")
    assert scenario.label == "ROOF"
    assert scenario.draw(0).fingerprint() == SMALL.draw(0).fingerprint()
    with pytest.raises(risdfrc.InputError, match="antennas"):
        NamedScenario(antennas=0)


def test_a_subclass_of_instance_keeps_its_fields_in_copies_and_scores_the_same():
    plain = SMALL.changed(qos_margin_db=3).draw(0)
    instance = NamedInstance(**plain.arrays(), qos_margin_db=3, label="roof")
    known = instance.as_known().without_ris()
    assert (type(known), known.label, known.qos_snr_db) == (NamedInstance, "ROOF", 13)
    design = risdfrc.repair(instance, random_design(plain))
    assert risdfrc.evaluate(instance, design) == risdfrc.evaluate(plain, design)
