import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from octrl_d3rlpy import files
from octrl_d3rlpy.files import atomic_path, require_writable

# Runs the module by itself, which spares the import of torch.
WRITER = """
import runpy, sys
with runpy.run_path(sys.argv[1])["atomic_path"](sys.argv[2]) as scratch:
    scratch.write_text("theirs")
    print(flush=True)
    sys.stdin.readline()
"""


def save(path, text="new"):
    with atomic_path(path) as scratch:
        scratch.write_text(text)


def start_writer(path):
    """Another process, paused in the middle of a write until its input is closed."""
    command = [sys.executable, "-c", WRITER, files.__file__, path]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline()
    return process


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "new" / "policy.d3"
    save(target, "old")
    with pytest.raises(OSError, match="full"), atomic_path(target) as scratch:
        scratch.write_text("half")
        raise OSError("disk full")
    assert [path.read_text() for path in target.parent.iterdir()] == ["old"]
    with pytest.raises(ValueError, match="folder"):
        save(tmp_path)


@pytest.mark.parametrize("kept", [0o600, 0o640, 0o775], ids=oct)
@pytest.mark.parametrize("name", ["model", "link"])
def test_a_replaced_file_keeps_its_mode_but_not_its_date(workdir, kept, name):
    save("model", "old")
    os.symlink("model", "link")
    os.chmod("model", kept)
    os.utime("model", (0, 0))
    save(name)
    assert (Path("model").read_text(), mode("model")) == ("new", kept)
    assert os.stat("model").st_mtime > 0 and os.path.islink("link")


def test_a_new_file_gets_the_usual_mode(workdir):
    save("model")
    Path("plain").touch()
    assert mode("model") == mode("plain")


def test_nobody_else_can_reach_a_file_while_it_is_written(tmp_path):
    with atomic_path(tmp_path / "model") as scratch:
        scratch.write_text("private")
        assert [mode(folder) for folder in tmp_path.iterdir()] == [0o700]


@pytest.mark.parametrize("attempt", [save, require_writable])
def test_a_read_only_file_is_refused(workdir, attempt):
    save("model", "old")
    os.chmod("model", 0o444)
    with pytest.raises(PermissionError, match="model: The file is read-only"):
        attempt("model")
    assert [path.read_text() for path in workdir.iterdir()] == ["old"]


def test_the_content_is_on_the_disk_before_the_rename(workdir, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, os.path.exists("model")))
    )
    save("model")
    assert synced == [(os.stat("model").st_ino, False), (workdir.stat().st_ino, True)]


@pytest.mark.parametrize("attempt", [save, require_writable])
@pytest.mark.parametrize("path", ["file/model", "file/a/model", "loop", "m" * 300], ids=len)
def test_an_unusable_path_is_named(workdir, attempt, path):
    Path("file").touch()
    os.symlink("loop", "loop")
    with pytest.raises(OSError, match=f"Cannot write to {path}: ") as caught:
        attempt(path)
    assert ".partial" not in str(caught.value)
    assert sorted(os.listdir()) == ["file", "loop"]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (lambda _: OSError(errno.ENOSPC, "No space"), "to out/model: No space. Free some"),
        (lambda at: PermissionError(errno.EACCES, "Denied", str(at)), "to out/model: Denied"),
        (lambda at: RuntimeError(f"File {at} cannot be opened"), "File out/model cannot"),
        (lambda _: FileNotFoundError(errno.ENOENT, "Absent", "font.ttf"), "Absent: 'font.ttf'$"),
    ],
)
def test_a_writers_error_names_the_users_path(workdir, error, message):
    with pytest.raises(type(error("")), match=message) as caught, atomic_path("out/model") as at:
        raise error(at)
    assert ".partial" not in str(caught.value)


def test_a_trial_makes_no_folder(workdir):
    require_writable("a/b/model")
    assert os.listdir() == []


def test_a_save_clears_up_after_killed_ones_and_spares_live_ones(workdir):
    with start_writer("live") as live, start_writer("killed") as killed:
        killed.kill()
        killed.wait()
        assert len(os.listdir()) == 2
        with atomic_path("outer") as scratch:
            scratch.write_text("ours")
            save("inner")
        assert len(list(workdir.glob(".partial-*"))) == 1
    assert live.returncode == 0
    saved = {path.name: path.read_text() for path in workdir.iterdir()}
    assert saved == {"live": "theirs", "outer": "ours", "inner": "new"}


def test_scratch_without_a_lock_goes_only_when_it_is_old(workdir):
    folders = {".partial-old_save": "model", ".partial-new_save": "model", ".partial-my_notes": "a"}
    for folder, name in folders.items():
        os.mkdir(folder)
        Path(folder, name).touch()
        if "new" not in folder:
            os.utime(folder, (0, 0))
    save("model")
    assert sorted(os.listdir()) == [".partial-my_notes", ".partial-new_save", "model"]


def test_a_write_within_another_is_blamed_once(workdir):
    with pytest.raises(OSError) as caught, atomic_path("a.c"), atomic_path("a.h"):
        raise OSError(errno.EROFS, "Read-only")
    assert caught.value.strerror == "Cannot write to a.h: Read-only. Write elsewhere."


def test_an_error_from_before_the_write_is_not_taken_for_its_cause(workdir):
    try:
        raise OSError(errno.ENOSPC, "No space")
    except OSError:
        with pytest.raises(RuntimeError, match="its own"), atomic_path("model"):
            raise RuntimeError("its own") from None
