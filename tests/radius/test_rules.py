"""The invariants of Dai and Xu (2003), and a rule from outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import trjax
from trjax import Nonmonotone, TrustRegion, radius

from ..helpers import close, generators, rosenbrock


def trial(ratios, count, accepted=True):
    return radius.Trial(
        jnp.ones(()), jnp.ones(()), jnp.asarray(accepted), jnp.asarray(ratios), count
    )


@given(random=generators)
def test_the_recursive_average_follows_its_formula_and_stays_within_the_ratios(random):
    weight, ratios = random.uniform(0.05, 1), random.uniform(-1, 2, 6)
    rule, carry, expected = radius.Recursive(weight), jnp.zeros(()), ratios[0]
    for count, ratio in enumerate(ratios, 1):
        size, carry = rule.update(trial([ratio], count, ratio > 0), carry)
        expected = weight * ratio + (1 - weight) * expected
        close(carry, expected)
        assert ratios[:count].min() - 1e-12 <= carry <= ratios[:count].max() + 1e-12
        assert (size < 1) == (ratio <= 0 or expected < rule.poor)
        assert (size > 1) == (ratio > 0 and expected > rule.good)


def test_a_window_renormalises_until_it_is_full_and_clips_wild_ratios():
    rule = radius.Window([0.5, 0.3, 0.2])
    assert rule.update(trial([0.9, 0.0, 0.0], 1), None)[0] > 1
    assert rule.update(trial([0.9, 0.0, 0.0], 3), None)[0] == 1
    assert rule.update(trial([1.0, 1.0, -1e6], 3), None)[0] == 1


def history(rule, start, reference=None):
    solver = TrustRegion(radius=rule, reference=reference)
    return trjax.minimize(rosenbrock, start, solver=solver, history=True, max_steps=80).history


@jax.jit
def three_rules(start, weight):
    rules = radius.Classic(), radius.Recursive(weight), radius.Window([weight, 1 - weight])
    return [history(rule, start) for rule in rules]


@given(random=generators)
@pytest.mark.thorough
def test_histories(random):
    start = random.uniform(-2, 2, 2)
    classic, *others = three_rules(start, 1.0)
    for other in others:
        close(other.value, classic.value, 1e-9)
    for run in three_rules(start, random.uniform(0.3, 1))[1:]:
        rejected = (run.valid & ~run.accepted)[1:]
        assert np.all(np.diff(run.radius)[rejected] < 0) and np.all(np.diff(run.value) <= 1e-28)
        assert (
            np.all(run.accepted[run.valid] == (run.ratio[run.valid] > 0)) and run.value[-1] < 1e-20
        )


class Counting(radius.AbstractRadius):
    """Doubles the radius after every second good step."""

    memory = 3

    def init(self, zero):
        return zero

    def update(self, trial, carry):
        good = carry + (jnp.sort(trial.ratios)[1] > 0.5)
        return jnp.where(good >= 2, 2, 1) * trial.radius, good % 2


def test_a_rule_of_ones_own_with_a_vmapped_option_and_a_nonmonotone_reference():
    runs = jax.vmap(lambda w: history(Counting(initial=0.25), [-1.2, 1], Nonmonotone(5, w)))(
        jnp.array([0.0, 1.0])
    )
    close(runs.value[:, -1], 0, 1e-20)
    close(runs.radius[:, :3], [(0.25, 0.25, 0.5)] * 2)
    rises = np.max(np.diff(runs.value), axis=1)
    assert rises[0] <= 1e-28 and rises[1] > 0
    padded = np.concatenate([np.full(6, 24.2), runs.value[1][runs.accepted[1]]])
    assert all(padded[index] <= padded[index - 6 : index].max() for index in range(6, len(padded)))
