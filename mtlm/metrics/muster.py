"""MUSTER (Nakamura et al. 2018; Hiramatsu et al. 2021), the edit rates of a score, from its authors' own programs.

mtlm holds none of them. They are sought in the folder `$MTLM_MUSTER`, or else in the installed package `muster`.
"""

import os
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

from mtlm.errors import InputError
from mtlm.io.scores.xml_tree import read_xml_bytes

_SCRIPT = "evaluate_XML_voicePlus.sh"
_COLUMNS = {
    "PitchER": "muster_pitch",
    "MissRate": "muster_missing",
    "ExtraRate": "muster_extra",
    "OnsetER": "muster_onset",
    "OffsetER": "muster_offset",
    "MeanER": "muster",
    "VoiceER": "muster_voice",
    "HandER": "muster_hand",
}


def muster_folder() -> Path | None:
    """The folder that holds MUSTER's script, or None if it is not installed."""
    if named := os.environ.get("MTLM_MUSTER"):
        if not Path(named, _SCRIPT).is_file():
            raise InputError(f"{named}: holds no {_SCRIPT}; set MTLM_MUSTER to the folder that does, or unset it")
        return Path(named).resolve()
    package = find_spec("muster")
    folders = map(Path, package.submodule_search_locations or ()) if package else ()
    return next((folder for folder in folders if (folder / _SCRIPT).is_file()), None)


def muster_scores(estimate: Path, reference: Path) -> dict[str, float]:
    """The error rates between two MusicXML files, in percent; or nothing if MUSTER is not installed.

    `muster` is the mean of the rates of pitch, missing notes, extra notes, onsets and offsets.
    """
    programs = muster_folder()
    if programs is None:
        return {}

    # The script quotes no path and writes beside its inputs, so it sees only plain names in a folder of its own.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "muster").symlink_to(programs)
        (folder / "estimate.xml").write_bytes(read_xml_bytes(estimate))
        (folder / "reference.xml").write_bytes(read_xml_bytes(reference))
        command = ["bash", f"muster/{_SCRIPT}", "reference", "estimate", "rates"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
        try:
            names, values = (folder / "rates.txt").read_text().splitlines()[0].split(":")
            rates = dict(zip(names.strip().split(","), map(float, values.split()), strict=True))
            return {ours: rates[theirs] for theirs, ours in _COLUMNS.items()}
        except (OSError, ValueError, LookupError):
            cause = done.stderr.strip().partition("\n")[0][:120] or "no message"
            raise InputError(f"{estimate}: MUSTER gave no rates against {reference} ({cause})") from None
