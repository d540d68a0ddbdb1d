"""Parameters and limits by name."""

import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close

T = np.linspace(0, 2, 12)
Y = 3 * np.exp(-0.5 * T)


def test_a_model_gets_a_dict_by_name_and_limits_name_only_some():
    model = lambda t, rate, height: height * jnp.exp(-rate * t)
    p = trjax.curve_fit(model, T, Y, {"height": 1, "rate": 1}, lower={"rate": 0.6})[0]
    shape = np.exp(-0.6 * T)
    close((p["height"], p["rate"]), (shape @ Y / (shape @ shape), 0.6))


@pytest.mark.parametrize(
    "model",
    [
        lambda t, rate: 3 * jnp.exp(-rate * t),
        lambda t, rate: 3 * jnp.exp(-rate["rate"] * t),
        lambda t, height=3, *, rate: height * jnp.exp(-rate * t),
    ],
)
def test_a_model_that_could_take_the_dict_whole_gets_what_it_can_use(model):
    close(trjax.curve_fit(model, T, Y, {"rate": 1.0})[0]["rate"], 0.5)


def test_a_misspelt_name_is_named():
    model = lambda t, rate, height: height * jnp.exp(-rate * t)
    with pytest.raises(TypeError, match=r"by name: .*'hieght'"):
        trjax.curve_fit(model, T, Y, {"hieght": 1, "rate": 1})
    with pytest.raises(ValueError, match=r"upper\['peak'\] has the key 'wdith'"):
        trjax.minimize(sum, {"peak": {"width": 1.0}, "base": 0.0}, upper={"peak": {"wdith": 2}})
