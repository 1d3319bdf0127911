import pytest

from torchprog.errors import OptionError
from torchprog.files import atomic_write


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    (target := tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), atomic_write(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_link_and_permissions_survive(tmp_path):
    (target := tmp_path / "out.csv").touch(0o600)
    (link := tmp_path / "latest.csv").symlink_to(target)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(OptionError, match="nowhere does not exist"), atomic_write(tmp_path / "nowhere" / "out.csv"):
        pass
