"""The plain model against the dense formulas and the kernels."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import oracle
import risdfrc
from risdfrc.channels import draw_arrays
from risdfrc.model import Channels, Model, hardware_reflection
from samples import EFFECTS, SMALL, instances, random_design

LINEAR = SMALL.changed(precoding="linear", qos_snr_db=[12, 15], clutter_rcs=[1, 30, 900])


def precoded(instance, seed=0):
    design = random_design(instance, seed)
    return risdfrc.Design(design.waveform[:, :3] / 3**0.5, design.reflection)


@given(instances())
@settings(max_examples=25)
def test_the_radar_sinr_and_the_users_signals_are_the_dense_formulas(instance):
    design = random_design(instance)
    s = Model.of(instance, design)
    assert s.radar_sinr.item() == pytest.approx(oracle.sinr(instance, design.waveform, design.reflection), rel=1e-6)
    np.testing.assert_allclose(s.received[0], oracle.user_signals(instance, design), rtol=1e-9)
    assert s.transmit_power.item() == pytest.approx(100) == s.covariance[0].trace().real.item()


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("precoding", ["symbol", "linear"])
def test_it_equals_the_kernels_under_every_effect(effect, precoding):
    changes = {name: value for name, value in EFFECTS[effect].items() if precoding == "symbol" or "doppler" not in name}
    instance = (SMALL if precoding == "symbol" else LINEAR).changed(**changes).draw(1)
    raw = random_design(instance) if precoding == "symbol" else precoded(instance)
    design = risdfrc.repair(instance, raw)
    made = hardware_reflection(instance, torch.tensor(np.angle(raw.reflection)))
    np.testing.assert_allclose(made, design.reflection, atol=1e-12)
    s = Model.of(instance, design)
    metrics = risdfrc.evaluate(instance, design)
    assert 10 * s.radar_sinr.log10().item() == pytest.approx(metrics.sinr_db, abs=1e-9)
    if precoding == "linear":
        np.testing.assert_allclose(10 * s.user_sinr[0].log10(), metrics.user_sinr_db, atol=1e-9)
        assert s.sum_rate.item() == pytest.approx(metrics.sum_rate)


@pytest.mark.parametrize("qos", ["ci", "zf", "mmse"])
def test_a_symbols_margins_hold_exactly_where_it_is_in_its_set(qos):
    instance = SMALL.changed(qos=qos, samples=200, power_dbw=-15).draw(2)
    design = random_design(instance)
    if qos == "zf":
        served = risdfrc.repair(instance, design).waveform
        design = risdfrc.Design(np.where(np.arange(200) % 2, served, design.waveform), design.reflection)
    margins = Model.of(instance, design).qos_margins.reshape(-1, instance.users, instance.samples)
    met = oracle.qos_shortfall(instance, design) <= 1e-3
    assert 0.05 < met.mean() < 0.95
    assert np.mean((margins.amin(0).numpy() >= -1e-3) == met) > 0.99


def test_a_precoders_margins_have_the_sign_of_its_sinr_or_rate_over_the_target():
    design = precoded(LINEAR.draw(0))
    sinrs = oracle.user_sinrs(LINEAR.draw(0), design)
    near = LINEAR.changed(qos_snr_db=10 * np.log10(sinrs) + [0.01, -0.01]).draw(0)
    assert Model.of(near, design).qos_margins.sign().tolist() == [[-1, 1]]
    floored = SMALL.changed(precoding="linear", qos_rate=5).draw(0)
    assert Model.of(floored, design).qos_margins.item() == pytest.approx(np.log2(1 + sinrs).sum() - 5)


def test_each_source_has_the_sinr_that_it_would_have_as_the_target():
    instance = LINEAR.draw(3)
    design = precoded(instance)
    direct = np.vstack([instance.target_direct, instance.clutter_direct])
    ris = np.vstack([instance.target_ris, instance.clutter_ris])
    rcs = np.r_[instance.target_rcs, instance.clutter_rcs]
    for source, found in enumerate(Model.of(instance, design).source_sinr[0]):
        others = np.arange(4) != source
        arrays = {"target_direct": direct[source], "target_ris": ris[source], "target_rcs": rcs[source]}
        arrays |= {"clutter_direct": direct[others], "clutter_ris": ris[others], "clutter_rcs": rcs[others]}
        swapped = risdfrc.Instance(**(instance.physics() | instance.arrays() | arrays), samples=instance.samples)
        assert 10 * found.log10().item() == pytest.approx(oracle.linear_sinr_db(swapped, design), abs=1e-7)


def test_the_sinrs_gradient_is_right_although_it_skips_the_inverse():
    instance = LINEAR.changed(ris_elements=3, ris_target_m=0.3).draw(0)
    s = Model.of(instance, precoded(instance))
    variables = (s.waveform.requires_grad_(), s.reflection.requires_grad_())
    assert torch.autograd.gradcheck(lambda *design: Model(s.channels, *design).source_sinr.log(), variables)


def test_a_batch_of_instances_gives_what_each_gives_alone_on_the_known_channels():
    scenario = SMALL.changed(**EFFECTS["all"])
    arrays = draw_arrays(scenario, [np.random.default_rng(seed) for seed in range(3)])
    known = [scenario.instance_from(arrays, row).as_known() for row in range(3)]
    alone = [Model.of(instance, random_design(instance, seed)) for seed, instance in enumerate(known)]
    designs = torch.cat([s.waveform for s in alone]), torch.cat([s.reflection for s in alone])
    for channels in (Channels.from_arrays(scenario, arrays, known=True), Channels.of(known)):
        together = Model(channels, *designs)
        torch.testing.assert_close(together.source_sinr, torch.cat([s.source_sinr for s in alone]), rtol=1e-9, atol=0)
        torch.testing.assert_close(together.qos_margins, torch.cat([s.qos_margins for s in alone]))
    with pytest.raises(risdfrc.InputError, match="must share power_dbw"):
        Channels.of([SMALL.draw(0), SMALL.changed(power_dbw=0).draw(0)])


def test_a_symbol_level_waveform_has_no_user_sinr():
    with pytest.raises(risdfrc.InputError, match="need precoding='linear'"):
        Model.of(SMALL.draw(0), random_design(SMALL.draw(0))).user_sinr  # noqa: B018
