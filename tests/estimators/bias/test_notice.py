import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import CALL, MyCev, one_asset


@attrs.frozen
class Snappy(mc.DiffusionModel):
    """Under Euler's scheme its variance is too high by speed * dt / 2."""

    speed: float = 30.0
    vol: float = 100.0

    def drift(self, t, x, market):
        return self.speed * (100 - x)

    def diffusion(self, t, x, market):
        return self.vol


def test_a_bias_of_the_default_steps_is_noted_with_its_size():
    right = np.exp(-0.05) * 100 / np.sqrt(60) / np.sqrt(2 * np.pi)
    pricer = one_asset(Snappy())
    result = pricer.price(CALL)
    (note,) = result.notes
    said = float(note.split("about ")[1].split(";")[0])
    assert said == pytest.approx(result.value - right, rel=0.5)
    assert result.value - right > 0.05 * right
    assert note in pricer.greeks(CALL, inputs=["A.vol"]).notes
    assert not one_asset(Snappy(), discretization=mc.Euler(128)).price(CALL).notes


def test_a_small_one_is_not():
    assert not one_asset(MyCev(2.0, 0.5)).price(CALL).notes
