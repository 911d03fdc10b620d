"""Music transcription with language models: the score that maximises P(score) * P(signal | score)."""

from typing import TYPE_CHECKING, Any

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.api import Result, decode, transcribe, transcribe_batch

__all__ = ["InputError", "Result", "__version__", "decode", "transcribe", "transcribe_batch"]
__version__ = "0.6.0"


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `mtlm --help` does not wait for torch.
    if name in __all__:
        from mtlm import api

        return getattr(api, name)
    raise AttributeError(f"module 'mtlm' has no attribute {name!r}")
