"""Hydra configs. The wheel ships this folder as `mtlm.conf`."""
