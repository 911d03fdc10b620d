"""The classes of a key press in a performance, which the simulated pianist labels and the networks predict."""

MAIN, GRACE, SHAKE, SLIP = range(4)
"""What a key press is: a written note, a grace note, a later note of a trill, mordent or turn, or a mistake."""
