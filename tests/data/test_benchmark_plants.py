import numpy as np
import pytest
import yaml

from zonoreach.cli.config import build, config_folder
from zonoreach.errors import InputError


def plant_of(name, **changes):
    node = yaml.safe_load((config_folder() / "plant" / f"{name}.yaml").read_bytes())
    node = {key: 0.0 if key.endswith("noise") else value for key, value in node.items()}
    for key in ("initial_set", "input_set", "variation"):
        del node[key]
    return build(node | changes, "plant")


def test_van_der_pol_has_its_known_limit_cycle(rng):
    plant = plant_of("van_der_pol", dt=0.02)
    position = plant.simulate(np.array([[2.0, 0.0]]), np.zeros((1, 1200, 1)), rng)[0, :, 0]
    rising = np.flatnonzero((position[:-1] < 0) & (position[1:] >= 0))
    assert 0.02 * np.diff(rising)[-1] == pytest.approx(6.663, abs=0.03)
    assert position[600:].max() == pytest.approx(2.0086, abs=0.001)


def test_the_reactor_settles_when_cold_and_ignites_when_warm(rng):
    coolant = np.array([300.0, 305.0])[:, None, None].repeat(150, axis=1)
    cold, warm = plant_of("cstr").simulate(np.array([[0.9, 322.0]] * 2), coolant, rng)
    assert cold[-1] == pytest.approx([0.8773, 324.475], rel=2e-4)
    assert warm[:, 1].max() > 390 and warm[:, 0].min() > 0


@pytest.mark.parametrize(("change", "cause"), [({"dt": 0}, "dt must be"), ({"mu": "x"}, "mu must")])
def test_bad_settings_are_named(change, cause):
    with pytest.raises(InputError, match=cause):
        plant_of("van_der_pol", **change)
