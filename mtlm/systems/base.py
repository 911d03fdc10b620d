"""The base class of every transcriber, which runs three stages on a batch of B pieces of unequal length.

    sources --observe--> EvidenceBatch --forward--> Posterior --write--> a Result for each piece

`observe` reads the input and runs the observation model. `forward` joins its output with the language model into
P(score | evidence). `write` turns the best score, and any alternatives, into notes. Each system supplies the
computations and their shapes; this file checks the options, seeds the draws and names the file in each error.
"""

import inspect
import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from mtlm.errors import InputError
from mtlm.inference.semirings import full_precision
from mtlm.io import read_corrections
from mtlm.music import Corrections, Meter, Transcription
from mtlm.music.corrections import OPTIONS as CORRECTIONS
from mtlm.music.instruments import find_instrument
from mtlm.seeding import seeded
from mtlm.systems.methods import Gibbs, Method, Viterbi
from mtlm.systems.result import Result
from mtlm.systems.stages import Origin, PieceError, Posterior
from mtlm.systems.writing import write_results

# The configs in runs' folders name the methods by this module.
__all__ = ["Gibbs", "Method", "Transcriber", "Viterbi"]

MOST_ALTERNATIVES = 100
"""The largest value of the option `alternatives`."""

_PLAIN = (str, int, float, os.PathLike, Meter, Corrections)
"""The types of the options that have a form on the command line."""


class Take(NamedTuple):
    """One piece, read and checked, but not yet analysed."""

    signal: Any
    """What the system's `_read` returned."""
    origin: Origin


class Transcriber(nn.Module, ABC):
    """A language model joined to an observation model, as three stages that each take a ragged batch of pieces.

    A subclass's constructor arguments are its config keys, and with none given it is the system's default. It supplies
    `_read`, `_observe`, `_infer`, `_write` and `_footprint`. One that supplies `_transcribe(source, inference,
    progress, **options)` in their place has no stages, and is given one piece at a time.

    Example:
        >>> from mtlm.pipelines import RhythmTranscriber
        >>> model = RhythmTranscriber()
        >>> takes = [torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8]), torch.tensor([0.0, 0.5, 1.0])]
        >>> evidence = model.observe(takes, meter=["3/4", None])
        >>> posterior = model(evidence)
        >>> posterior.log_normaliser.shape
        torch.Size([2])
        >>> [len(result.notes) for result in model.write(posterior)]
        [5, 3]
    """

    system: ClassVar[str]
    """The name of the system, and of its command."""
    draws: ClassVar[bool] = True
    """Whether its posteriors can be drawn from, so that it has the option `alternatives`."""

    @abstractmethod
    def methods(self) -> tuple[Method, ...]:
        """One instance of each method that solves this model, the default first."""

    @property
    def device(self) -> torch.device:
        """Where the model lives, and so where it computes."""
        return next(itertools.chain(self.buffers(), self.parameters())).device

    @property
    def staged(self) -> bool:
        """Whether `transcribe` is the three stages, so that a batch may stand in for several calls of it."""
        return not hasattr(self, "_transcribe") and type(self).transcribe is Transcriber.transcribe

    def check_method(self, inference: Method | None) -> Method:
        """`inference` if it solves this model, or the default for None."""
        methods = self.methods()
        if inference is None:
            return methods[0]
        if type(inference) not in {type(method) for method in methods}:
            choices = ", ".join(method.name for method in methods)
            raise InputError(f"inference {inference.name} does not fit this {self.system} model; choose from {choices}")
        return inference

    def observe(self, sources: Sequence[Any] | Tensor, *, progress: bool = False, **options: Any) -> Any:
        """Read B sources, and return the system's `EvidenceBatch` on the model's device.

        Args:
            sources: paths, types from `mtlm.music` or tensors; see the system's page in the docs.
            progress: show a progress bar on standard error.
            options: what is known about the pieces, such as `meter=`: one value, or a list with one for each source.
        """
        takes = [self._take(source, own) for source, own in each_with_options(sources, options)]
        return self._evidence(takes, progress)

    def correct(self, evidence: Any, **options: Any) -> Any:
        """`evidence` under further corrections, for `forward`. It saves most of the work of `observe`.

        Args:
            evidence: from `observe`, or from an earlier call. It is left as it is.
            options: the fields of `mtlm.music.Corrections`, such as `bars_at=[54.4]`, or `corrections=` with a file:
                one value, or a list with one for each piece.

        Example:
            >>> from mtlm.pipelines import RhythmTranscriber
            >>> model = RhythmTranscriber()
            >>> evidence = model.observe([torch.tensor([0.0, 0.6, 1.2, 1.8, 2.4])], meter="3/4")
            >>> (result,) = model.write(model(model.correct(evidence, bars_at=[0.6])))
            >>> result.notes.score_onset_q.tolist()
            [2.0, 3.0, 4.0, 5.0, 6.0]
        """
        known = ("corrections", *CORRECTIONS)
        if unknown := sorted(options.keys() - known):
            raise InputError(f"{unknown[0]} is no correction; choose from {', '.join(known)}")
        origins = evidence.origins or (Origin(),) * len(evidence)

        with _naming(origins), full_precision(self.device):
            pieces = each_with_options(origins, options)
            corrections = [_with_corrections_joined(own).get("corrections", Corrections()) for _, own in pieces]
            corrected = self._correct(evidence, corrections)

        # A result's command has to give it again.
        recorded = []
        for origin, added in zip(origins, corrections, strict=True):
            given = dict(origin.options)
            given["corrections"] = given.get("corrections", Corrections()) | added
            recorded.append(origin._replace(options=(*given.items(),)))
        return replace(corrected, origins=tuple(recorded))

    def forward(self, evidence: Any, inference: Method | None = None, *, progress: bool = False) -> Any:
        """The `Posterior` over the scores of a batch. Nothing is read or written here but tensors.

        Args:
            evidence: from `observe`, or made from your own network's output.
            inference: how to solve the model; by default the first of `methods()`.
            progress: show a progress bar on standard error.
        """
        with _naming(evidence.origins), full_precision(self.device):
            return self._infer(evidence, self.check_method(inference), progress)

    @torch.no_grad()
    def write(self, posterior: Posterior[Any, Any], reading: Any = None, *, samples: int = 0) -> list[Result]:
        """The best score of each piece, or its score under another reading.

        Args:
            posterior: from `forward`.
            reading: one for each piece [B, ...], such as a draw that you have rescored; by default `posterior.mode`.
            samples: how many draws from the posterior to put in each result's `alternatives`. They may repeat.
        """
        if samples < 0:
            raise InputError(f"samples must be 0 or more, not {samples}")
        with _naming(posterior.evidence.origins):
            return write_results(posterior, self._write, samples, reading)

    def transcribe(
        self, source: Any, inference: Method | None = None, *, seed: int = 0, progress: bool = False, **options: Any
    ) -> Result:
        """Transcribe one piece: the three stages on a batch of one, under `seed` and without gradients.

        Args:
            source: a path, one of the types in `mtlm.music`, or a tensor; see the system's page in the docs.
            inference: how to solve the model; by default the first of `methods()`.
            seed: fixes every random draw.
            progress: show a progress bar on standard error.
            options: what is known about this piece, such as `meter=` or `beats=`.
        """
        inference = self.check_method(inference)
        if (whole := getattr(self, "_transcribe", None)) is None:
            return self._solve([self._take(source, options)], inference, seed, progress)[0]

        # A subclass without stages does everything in `_transcribe`.
        self._check_options(options)
        origin = _origin(source, options)
        with _naming([origin]), seeded(seed, self.device), torch.no_grad():
            transcription = whole(origin.path or source, inference, progress, **options)
            return Result.titled(transcription, origin)

    def _read(self, source: Any) -> Any:
        """One source, read and checked on the host. A system adds its options as keyword-only arguments.

        One that has `corrections` also has each field of `Corrections` as an option, and gets them joined in that one.
        """
        raise NotImplementedError(f"{type(self).__name__} has no stages; call transcribe")

    def _observe(self, signals: list[Any], progress: bool) -> Any:
        """The `EvidenceBatch` of what `_read` returned. A piece that proves useless raises `PieceError`."""
        raise NotImplementedError

    def _correct(self, evidence: Any, corrections: Sequence[Corrections]) -> Any:
        """The evidence with each piece's further corrections, if `_read` has that option."""
        raise InputError(f"{self.system} takes no corrections")

    def _infer(self, evidence: Any, inference: Any, progress: bool) -> Any:
        """The `Posterior`, by one of `methods()`."""
        raise NotImplementedError

    def _write(self, posterior: Any, reading: Any) -> list[Transcription]:
        """Each piece's score under one value [B, ...] of the latent variables: the posterior's mode or a draw."""
        raise NotImplementedError

    def _footprint(self, signal: Any, inference: Any) -> float:
        """About how many bytes this piece adds to the peak memory of a batch whose longest piece it is."""
        raise NotImplementedError

    def _batch_key(self, signal: Any) -> Hashable:
        """A value that is equal for the pieces that gain from sharing a batch."""
        return None

    def _check_options(self, options: Mapping[str, Any]) -> None:
        """Refuse an option that is not a keyword of the subclass's `_transcribe` or `_read`."""
        if (whole := getattr(self, "_transcribe", None)) is not None:
            known = list(inspect.signature(whole).parameters)[3:]  # after source, inference and progress
        else:
            known = list(inspect.signature(self._read).parameters)[1:]  # after source
            if self.draws:
                known.append("alternatives")
            if "instrument" not in known:
                known.append("instrument")
            if "corrections" in known:
                known += CORRECTIONS
        if unknown := sorted(options.keys() - known):
            raise InputError(f"{self.system} has no option {unknown[0]}; choose from {', '.join(known)}")

    def _take(self, source: Any, options: Mapping[str, Any]) -> Take:
        """Check one source's options, and read it."""
        self._check_options(options)
        origin = _origin(source, options)
        read_options = dict(options)
        count = read_options.pop("alternatives", None)

        with _naming([origin]):
            if count is not None:
                if count not in range(1, MOST_ALTERNATIVES + 1):
                    raise InputError(f"alternatives must be from 1 to {MOST_ALTERNATIVES}, not {count}")
                origin = origin._replace(alternatives=int(count))
            read_options = _with_corrections_joined(read_options)
            given = {name: value for name, value in read_options.items() if value is not None}
            plain = {name: value for name, value in given.items() if isinstance(value, _PLAIN)}
            # No command gives a result that has tensors among its options.
            origin = origin._replace(system=self.system if len(plain) == len(given) else "", options=(*plain.items(),))

            # Every result is written for the instrument. A system that also reads by it has it as an argument.
            if "instrument" in given:
                find_instrument(given["instrument"])
            if "instrument" not in inspect.signature(self._read).parameters:
                read_options.pop("instrument", None)
            return Take(self._read(origin.path or source, **read_options), origin)

    def _evidence(self, takes: Sequence[Take], progress: bool) -> Any:
        """The `EvidenceBatch` of pieces that have been read, with their origins."""
        if not takes:
            raise InputError("there is no source")
        origins = tuple(take.origin for take in takes)
        with _naming(origins), full_precision(self.device):
            evidence = self._observe([take.signal for take in takes], progress)
            return replace(evidence, origins=origins)

    def _solve(self, takes: Sequence[Take], inference: Method, seed: int, progress: bool) -> list[Result]:
        """All three stages on pieces that have been read, under `seed` and without gradients."""
        with seeded(seed, self.device), torch.no_grad():
            evidence = self._evidence(takes, progress)
            del takes  # A long recording's samples are larger than its evidence.
            posterior = self(evidence, inference, progress=progress)
            return self.write(posterior)


def each_with_options(sources: Sequence[Any] | Tensor, options: Mapping[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
    """Each source with its own options. A list or a tuple holds one value for each source.

    A list of times in `bars_at` is one value; give a list of such lists for one each.
    """
    is_one_tensor = isinstance(sources, Tensor) and sources.dim() < 2
    if is_one_tensor or isinstance(sources, str | os.PathLike) or hasattr(sources, "__dataclass_fields__"):
        raise InputError("a batch is a list of sources; put a single one in brackets")
    sources = list(sources)

    per_source = {name: value for name, value in options.items() if type(value) in (list, tuple)}
    if not any(times is None or type(times) in (list, tuple) for times in per_source.get("bars_at", ())):
        per_source.pop("bars_at", None)
    for name, values in per_source.items():
        if len(values) != len(sources):
            raise InputError(f"there are {len(sources)} sources but {len(values)} values of {name}")

    pieces = []
    for index, source in enumerate(sources):
        own = {name: values[index] for name, values in per_source.items()}
        pieces.append((source, {**options, **own}))
    return pieces


def _with_corrections_joined(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options`, with the corrections file and the single corrections among them as one `corrections`, if any."""
    corrections = options.get("corrections")
    if isinstance(corrections, str | os.PathLike):
        corrections = read_corrections(corrections)
    if not isinstance(corrections, Corrections | None):
        raise InputError(f"corrections must be a file or a Corrections, not {corrections!r}")

    single = {name: options[name] for name in CORRECTIONS if options.get(name) is not None}
    corrections = (corrections or Corrections()) | Corrections(**single)
    others = {name: value for name, value in options.items() if name not in (*CORRECTIONS, "corrections")}
    return {**others, "corrections": corrections} if corrections else others


def _origin(source: Any, options: Mapping[str, Any]) -> Origin:
    """The source's file, if it is one, and whatever may be a path among the source and the options."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    inputs = tuple(Path(value) for value in (source, *options.values()) if isinstance(value, str | os.PathLike))
    return Origin(path, inputs)


@contextmanager
def _naming(origins: Sequence[Origin]) -> Iterator[None]:
    """Begin each `InputError` with the file that it is about, or with the piece's index in the batch."""
    try:
        yield
    except InputError as error:
        if isinstance(error, PieceError):
            index = error.index
        elif len(origins) == 1:
            index = 0
        else:
            raise  # It is about no piece in particular.

        origin = origins[index] if origins else Origin()
        if origin.path is None and len(origins) != 1:
            raise InputError(f"source {index}: {error}") from error
        names_a_file = str(error).startswith(tuple(map(str, origin.inputs)))
        if origin.path is None or names_a_file:
            raise
        raise InputError(f"{origin.path}: {error}") from error
