"""Stepwise models for the tests."""

import torch
from torch import nn

from mtlm.inference.stepwise import sequence_log_prob


class TinyTransformer(nn.Module):
    """Random weights, over a window of the latest tokens."""

    def __init__(self, tokens, window=6):
        super().__init__()
        self.tokens, self.window = tokens, window
        self.embed, self.place = nn.Embedding(tokens + 1, 8), nn.Parameter(torch.randn(window, 8))
        self.layer = nn.TransformerEncoderLayer(8, 2, 8, dropout=0.0, batch_first=True)
        self.read = nn.Linear(8, tokens)

    def start(self, count):
        window = torch.full((count, self.window), self.tokens, device=self.place.device)
        return self.step({"window": window}, window[:, 0])

    def step(self, state, tokens):
        window = torch.cat([state["window"][:, 1:], tokens[:, None]], 1)
        hidden = self.layer(self.embed(window) + self.place)[:, -1]
        return (3 * self.read(hidden)).log_softmax(-1), {"window": window}


class Bigram(nn.Module):
    """Tables behind the protocol: `log_first` [X] and `log_next` [X, X]."""

    def __init__(self, log_first, log_next):
        super().__init__()
        self.log_first, self.log_next = log_first, log_next

    def start(self, count):
        return self.log_first.expand(count, -1), ()

    def step(self, state, tokens):
        return self.log_next[tokens], state


@torch.no_grad()
def log_probs_of(network, sequences):
    """Of each list of tokens."""
    padded = nn.utils.rnn.pad_sequence([torch.tensor(each) for each in sequences], batch_first=True)
    return sequence_log_prob(network, padded, torch.tensor([len(each) for each in sequences])).tolist()
