import math

import numpy as np
import pytest
from scipy import stats

from mtlm.metrics import Pooled, paired_p_value, summarise

FIRST, SECOND = np.random.default_rng(0).random((2, 12))


def test_plain_scores_agree_with_scipy():
    first, second = ([Pooled(value) for value in values] for values in (FIRST, SECOND))
    assert summarise(first) == pytest.approx((FIRST.mean(), stats.sem(FIRST), 12))
    assert paired_p_value(first, second) == pytest.approx(stats.ttest_rel(FIRST, SECOND).pvalue)


def test_weights_pool_and_unusable_pieces_are_left_out():
    scores = [Pooled(1 / 10, 10), Pooled(9 / 30, 30), Pooled(math.nan, 5), Pooled(1.0, 0)]
    assert summarise(scores)[::2] == pytest.approx((10 / 40, 2))


def test_perplexities_pool_in_the_logarithm():
    assert summarise([Pooled(2, 2, geometric=True), Pooled(16, 1, geometric=True)]).mean == pytest.approx(4)


def test_one_piece_has_no_standard_error_and_equal_conditions_do_not_differ():
    assert math.isnan(summarise([Pooled(1)]).standard_error)
    assert paired_p_value([Pooled(1), Pooled(2)], [Pooled(1), Pooled(2)]) == 1
