import numpy as np
import pytest

from mpidyk.analysis import Rate, fit_rate

K = np.arange(1.0, 2001.0)


def noise(size, seed=0):
    return np.exp(size * np.random.default_rng(seed).standard_normal(K.size))


def rounding(level, seed=0):
    return level * np.random.default_rng(seed).integers(-3, 4, K.size)


@pytest.mark.parametrize("factor", [0.3, 0.8, 0.97, 0.995, 0.9999])
def test_an_exact_linear_rate_is_recovered_exactly(factor):
    rate = fit_rate(K, 7 * factor**K)
    assert (rate.kind, rate.exponent) == ("linear", None)
    assert (rate.factor, rate.constant) == pytest.approx((factor, 7), rel=1e-6)


@pytest.mark.parametrize("exponent", [1 / 3, 0.5, 1, 2, 4])
def test_an_exact_power_is_recovered_exactly(exponent):
    rate = fit_rate(K, 7 / K**exponent)
    assert (rate.kind, rate.factor) == ("power", None)
    assert (rate.exponent, rate.constant) == pytest.approx((exponent, 7), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("level", [1e-16, 1e-11])
@pytest.mark.parametrize("factor", [0.6, 0.9, 0.982, 0.998])
def test_a_linear_rate_survives_noise_and_the_rounding_floor(factor, level, seed):
    rate = fit_rate(K, 3 * factor**K * noise(0.02, seed) + rounding(level, seed))
    assert rate.kind == "linear"
    assert 1 - rate.factor == pytest.approx(1 - factor, rel=0.01)
    assert rate.constant == pytest.approx(3, rel=0.05)
    assert 3 * factor**rate.last_cycle > level


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("exponent", [0.5, 1, 2])
def test_a_power_survives_noise_and_a_fast_start(exponent, seed):
    rate = fit_rate(K, (3 / K**exponent + 1e3 * 0.9**K) * noise(0.1, seed))
    assert rate.kind == "power"
    assert rate.exponent == pytest.approx(exponent, rel=0.05)


@pytest.mark.parametrize("exponent", [0.5, 1, 2, 4])
def test_a_column_that_falls_far_is_not_taken_for_rounding_error(exponent):
    rate = fit_rate(K, 3 / K**exponent + 1e12 * 0.5**K)
    assert (rate.exponent, rate.constant) == pytest.approx((exponent, 3))
    assert rate.last_cycle == K[-1]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("exponent", [0.5, 1, 2])
def test_the_constant_of_a_power_survives_noise(exponent, seed):
    rate = fit_rate(K, 3 / K**exponent * noise(0.02, seed))
    assert (rate.exponent, rate.constant) == pytest.approx((exponent, 3), rel=0.05)


@pytest.mark.parametrize("shift", [-20, 60, 300])
@pytest.mark.parametrize("exponent", [1, 2])
def test_a_head_start_does_not_bias_the_exponent(exponent, shift):
    rate = fit_rate(K[30:], 3 / (K[30:] + shift) ** exponent)
    found = rate.exponent, rate.shift, rate.constant
    assert found == pytest.approx((exponent, shift, 3), rel=0.05)


def test_a_zigzag_is_averaged_out():
    assert fit_rate(K, (2 + (-1) ** K) / K).exponent == pytest.approx(1, rel=0.01)


def test_a_flat_floor_is_left_out():
    rate = fit_rate(K, np.maximum(0.9**K, 1e-13))
    assert rate.factor == pytest.approx(0.9)
    assert rate.last_cycle < 285


def test_a_floor_near_the_start_can_be_given():
    values = 1e-10 * 0.9**K + rounding(1e-15)
    assert fit_rate(K, values, floor=1e-13).factor == pytest.approx(0.9, rel=1e-3)


def test_the_late_rate_wins_over_the_early_one():
    rate = fit_rate(K, np.where(K < 400, 1 / K, 0.99 ** (K - 400) / 400))
    assert rate.factor == pytest.approx(0.99)
    assert 400 <= rate.first_cycle < rate.last_cycle == K[-1]


def test_spikes_signs_and_infinities_do_not_matter():
    k = K[:40]
    values = -(0.7**k)
    values[:2] = np.inf, np.nan
    values[6::7] *= 100
    assert fit_rate(k, values).factor == pytest.approx(0.7, rel=0.02)


def test_rows_may_be_unevenly_spaced():
    k = np.unique(np.geomspace(1, 1e6, 200).round())
    assert fit_rate(k, 5 / k).exponent == pytest.approx(1)


@pytest.mark.parametrize(
    "values",
    [
        np.ones(K.size),
        np.zeros(K.size),
        np.full(K.size, np.nan),
        noise(1.0),
        1.01**K,
        2 + np.sin(K / 100),
        np.exp(-np.sqrt(K) / 4),
        1e-3 + 0.9**K,
        1 + 1 / K,
        np.where(K < 1200, 1.0, 1e-3),
    ],
)
def test_what_follows_neither_law_is_unclear(values):
    assert fit_rate(K, values) == Rate("unclear")


@pytest.mark.parametrize("rows", [0, 1, 5])
def test_too_few_rows_are_unclear(rows):
    assert fit_rate(K[:rows], 0.5 ** K[:rows]) == Rate("unclear")


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="one length"):
        fit_rate(K, K[1:])


def test_a_rate_reads_as_its_law_and_range():
    assert str(fit_rate(K, 1 / K)) == "1/k^1.00 (cycles 125 to 2000)"
    assert str(fit_rate(K, 0.99987**K)) == "linear, factor 0.99987 (cycles 125 to 2000)"
