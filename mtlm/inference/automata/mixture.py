"""A weighted choice among K trellises over the same B sequences, such as one for each metre, as a `LogLinear` model.

A *trellis* is an HMM whose state pairs an automaton's state with a level, such as a tempo. Each step emits a symbol.

    weight(k, path) = exp(log_shares[k]) * the weight of the path in trellis k

Shapes: up to T steps of X symbols, which all K have in common.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mtlm.inference.automata.trellis import Trellis
from mtlm.inference.automata.trellis_step import TrellisStep
from mtlm.inference.chains.chain import log_likelihood
from mtlm.inference.loglinear import LogLinear, Tables
from mtlm.inference.semirings import SUM


def mixture_tables(trellises: Sequence[Trellis], log_shares: Tensor) -> LogLinear:
    """The mixture with `log_shares` [K, B]. The uses of its first table [B, T, X] are the marginals."""
    on_symbols = torch.zeros_like(trellises[0].log_emit[..., 0])
    own_tables = [_tables(trellis) for trellis in trellises]

    def log_normaliser(tables: Tables, twice: bool) -> Tensor:
        on_symbols, shares, *others = tables
        totals = []
        for trellis, own in zip(trellises, own_tables, strict=True):
            log_init, log_arcs, log_steps, log_emit, log_start, log_walk, *cues = others[: len(own)]
            others = others[len(own) :]
            automata = replace(trellis.automata, log_init=log_init, log_arcs=log_arcs, log_steps=log_steps)
            log_emit = log_emit + on_symbols.unsqueeze(-1)
            trellis = Trellis(automata, log_emit, log_start, log_walk, trellis.lengths, *cues)
            totals.append(log_likelihood(*TrellisStep(trellis).chain()) if twice else trellis.log_likelihood())
        return SUM.sum(torch.stack(totals, -1) + shares, -1)

    structure = [trellises[0].lengths]
    for trellis in trellises:
        wiring = trellis.automata.wiring
        structure += [wiring.values, wiring.source, wiring.target, wiring.symbol]
    tables = [on_symbols, log_shares.T, *(table for own in own_tables for table in own)]
    return LogLinear(tables, log_normaliser, structure)


def _tables(trellis: Trellis) -> list[Tensor]:
    automata = trellis.automata
    tables = [automata.log_init, automata.log_arcs, automata.log_steps]
    tables += [trellis.log_emit, trellis.log_start, trellis.log_walk]
    return tables if trellis.log_cues is None else [*tables, trellis.log_cues]
