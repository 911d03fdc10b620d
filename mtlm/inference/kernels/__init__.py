"""The chain's recursions as GPU kernels, each one launch with the loop over time inside. None of it is public.

`fused` decides where they apply, `operators` registers them with torch, `triton_chain` holds them, `self_check`
compares them with the tensor program on each device, and `ways` is the form of transition that they take.
"""

__all__: list[str] = []
