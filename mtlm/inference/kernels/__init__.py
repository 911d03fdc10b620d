"""The recursions as `torch.library` operators: one compiled loop on a CPU, one launch on a GPU. None of it is public.

Shared by all: `library` defines an operator, `compiled` and `simd` make numba's loops, and `self_check` tries Triton's
kernels on each device. For a chain, `fused` decides which operators apply: `dense` for matrices and `layered` for
structured transitions, each with its kernels in `numba_*` and `triton_*`. A trellis has `trellis_operators`, which
`trellis_loops` and `trellis_launches` serve, the semi-Markov models have `segment_operators`, and their beam
search `search_operators`.

A *chain* is an HMM. A *trellis* is one whose state pairs an automaton's state with a level, such as a tempo.
"""

__all__: list[str] = []
