"""The network that names chords from notes."""

from mtlm.networks.chords.network import ChordNetwork

__all__ = ["ChordNetwork"]
