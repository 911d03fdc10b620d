import pytest

from mtlm import InputError
from mtlm.music.key import estimate_signatures, parse_key
from tests.hands.pieces import ALBERTI, COMMON, accompaniment, score_of, tune


@pytest.mark.parametrize(
    ("text", "fifths"), [("C", 0), ("a minor", 0), ("Bb", -2), ("B♭m", -5), ("F#", 6), ("D# major", -3), (-7, -7)]
)
def test_keys_by_name(text, fifths):
    assert parse_key(text) == fifths


@pytest.mark.parametrize("text", ["", "H", "8", "C dorian", 1.5])
def test_what_is_no_key_is_refused(text):
    with pytest.raises(InputError, match="is not a key"):
        parse_key(text)


@pytest.mark.parametrize(
    ("shifts", "changes"),
    [([0, 0, 7, 0], ()), ([0, 0, 0, 4, 0, 0], ()), ([0] * 4 + [3] * 4 + [0] * 4, ((128, -3), (256, 0)))],
    ids=["the dominant", "a short visit", "a trio"],
)
def test_the_signature_changes_only_for_a_long_stay(shifts, changes):
    right = [row for n, up in enumerate(shifts) for row in tune(COMMON, 72 + up, 32 * n)]
    left = [row for n, up in enumerate(shifts) for row in accompaniment(COMMON, ALBERTI, 48 + up, 32 * n)]
    assert estimate_signatures(score_of(right, left, "4/4")) == (0, changes)
