import pytest

from mtlm.errors import InputError
from mtlm.io import atomic_write, write_transcription
from tests.io.helpers import melody


def test_a_failed_write_leaves_the_old_file_and_nothing_else(file, tmp_path):
    path = file("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_link_and_the_permissions_survive(file, tmp_path):
    path, link = file("old"), tmp_path / "link.csv"
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o640


def test_missing_folders_are_made(tmp_path):
    write_transcription(melody([1]), path := tmp_path / "a" / "b" / "TAKE.MID")
    assert path.read_bytes().startswith(b"MThd")


def test_a_bad_destination_names_the_cause(file, tmp_path):
    (tmp_path / "folder.csv").mkdir()
    for path, cause in (("folder.csv", "folder"), (file("") / "x.csv", "cannot be written"), ("x.pdf", "format")):
        with pytest.raises(InputError, match=cause):
            write_transcription(melody([1]), tmp_path / path)
