"""ASAP (Foscarin et al., 2020), with the note alignments of Peter et al. (2023): a checkout of CPJKU/asap-dataset."""

from pathlib import Path

from mtlm.datasets.base import Corpus, Piece
from mtlm.errors import InputError
from mtlm.io import read_table
from mtlm.io.scores.match import read_aligned_match
from mtlm.io.scores.piano import NotatedScore

__all__ = ["Asap"]

_TEST_WORKS = (
    "Bach/Fugue/bwv_846",
    "Beethoven/Piano_Sonatas/10-1",
    "Brahms/Six_Pieces_op_118/2",
    "Chopin/Ballades/1",
    "Debussy/Images_Book_1/1_Reflets_dans_lEau",
    "Haydn/Keyboard_Sonatas/31-1",
    "Liszt/Annees_de_pelerinage_2/1_Gondoliera",
    "Mozart/Piano_Sonatas/12-1",
    "Prokofiev/Toccata",
    "Rachmaninoff/Preludes_op_23/4",
    "Ravel/Gaspard_de_la_Nuit/1_Ondine",
    "Schubert/Impromptu_op.90_D.899/1",
    "Schumann/Arabeske",
    "Scriabin/Etudes_op_8/11",
)
"""The folders of the test split of Beyer and Dai (ISMIR 2024)."""
_NOT_IN_TEST = "Chopin/Ballades/1/MunA19M"
"""The one performance of those works that their split of 59 leaves out."""
_SPLITS = ("test", "train", "all")


class Asap(Corpus):
    """Whole two-hand performances as MIDI. A reference has the notes that are aligned with the score, as played.

    Args:
        root: the folder that holds `metadata.csv`.
        split: `test`, the 59 performances of Beyer and Dai (2024); `train`, those of all other works whose alignment
            ASAP marks as robust; or `all` that have an alignment.
        give_meter: tell the transcriber each piece's first metre.
    """

    systems = ("rhythm",)

    def __init__(self, root: str | Path, split: str = "test", give_meter: bool = False) -> None:
        if split not in _SPLITS:
            raise InputError(f"ASAP has no split {split}; choose from {', '.join(_SPLITS)}")
        self.root = Path(root)
        self.split = split
        self.give_meter = give_meter

    def names(self) -> list[str]:
        if not (self.root / "metadata.csv").is_file():
            raise InputError(f"{self.root}: holds no metadata.csv; set data.root to a checkout of CPJKU/asap-dataset")
        table = read_table(self.root / "metadata.csv")
        is_robust = (table.numbers("robust_note_alignment", missing=True) == 1).tolist()
        rows = zip(table.texts("midi_performance"), table.texts("folder"), table.texts("match_file"), strict=True)

        names = []
        for row, (file, folder, alignment) in enumerate(rows):
            name = file.removesuffix(".mid")
            in_split = {
                "test": folder in _TEST_WORKS and name != _NOT_IN_TEST,
                "train": folder not in _TEST_WORKS and is_robust[row],
                "all": True,
            }
            if alignment and in_split[self.split]:
                names.append(name)
        if not names:
            raise InputError(f"{table.path}: lists no aligned performance of the {self.split} split")
        return sorted(names)

    def load(self, name: str) -> Piece:
        reference = read_aligned_match(self.root / f"{name}.match")
        if not isinstance(reference, NotatedScore):
            raise InputError(f"{(self.root / name).parent}: holds no xml_score.musicxml")
        return Piece(self.root / f"{name}.mid", reference, {"meter": reference.meter} if self.give_meter else {})
