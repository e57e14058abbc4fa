"""The command as a process: start-up, signals, pipes, streaming and figures."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import igmtrans as igm

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

# Streams to two folders in turn, and waits for a signal as each third chunk is named.
PAUSED = """
import runpy, signal, sys, time

def pause(event, args):
    if event == "os.link" and str(args[1]).endswith("part-000002.fits"):
        print("paused", flush=True)
        for _ in range(6000):
            time.sleep(0.1)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(pause)
for sys.argv[-1] in "interrupted", "killed":
    try:
        runpy.run_module("igmtrans", run_name="__main__")
    except SystemExit as stop:
        print(stop.code, flush=True)
"""
STREAM = "colors --z 3 --n 450 --chunk-size 100 --stream"


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """The folder of two streams that signals stopped, and their stderr."""
    folder = tmp_path_factory.mktemp("stopped")
    command = [sys.executable, "-c", PAUSED, *STREAM.split(), "FOLDER"]
    with subprocess.Popen(command, cwd=folder, **PIPES) as child:
        try:
            assert child.stdout.readline() == "paused\n"
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "130\n"
            assert child.stdout.readline() == "paused\n"
        finally:
            child.kill()
        return folder, child.communicate()[1]


@posix
@pytest.mark.parametrize("how", ["interrupted", "killed"])
def test_a_stopped_stream_resumes(how, stopped, run, camera, magnitudes):
    folder, err = stopped
    (folder / how).rename("cut")
    if how == "interrupted":
        assert err.count("\n") == 1
        assert "repeat the command to resume" in err
        assert not list(Path("cut").glob(".*"))
    kept = {path: path.stat().st_ino for path in Path("cut").glob("*.fits")}
    assert len(kept) == 2

    text = run(f"{STREAM} cut --workers 2")
    resumed = igm.Photometry.read("cut")
    assert f"450, seed {resumed.seed}" in text
    assert kept == {path: path.stat().st_ino for path in kept}
    run(f"{STREAM} whole --seed {resumed.seed}")
    whole = {path.name: path.read_bytes() for path in Path("whole").iterdir()}
    assert len(whole) > len(kept)
    assert whole == {name: Path("cut", name).read_bytes() for name in whole}
    assert magnitudes(resumed) == magnitudes(camera().simulate(3, 450, resumed.seed))


@pytest.mark.parametrize("command", ["colors", "transmission --step 100AA"])
def test_progress_goes_to_stderr(command, attempt):
    status, out, err = attempt(f"{command} --z 3 --n 30 --progress")
    assert status == 0
    assert "30 of 30 sightlines" in err
    assert "30 of 30" not in out


@posix
def test_a_closed_pipe_ends_quietly():
    # One fails as it prints, and the other only as it flushes.
    code = """
import os
from igmtrans._cli import main
for line in "transmission --z 3", "presets":
    reader, writer = os.pipe()
    os.close(reader)
    os.dup2(writer, 1)
    assert main(line.split()) == 141
"""
    done = subprocess.run([sys.executable, "-c", code], **PIPES)
    assert (done.returncode, done.stderr) == (0, "")


def test_help_imports_nothing_slow_and_a_figure_needs_no_display():
    code = """
import sys
from igmtrans._cli import main
for words in ("--version", "--help", "colors --help", "transmission --help"):
    assert main(words.split()) == 0
slow = {"synphot", "matplotlib", "astropy.cosmology", "astropy.table"}
assert not slow & sys.modules.keys(), slow & sys.modules.keys()
sys.exit(main("colors --z 3 --n 20 --plot a.png".split()))
"""
    # Anything that went through pyplot would fail to start this backend.
    env = {k: v for k, v in os.environ.items() if "DISPLAY" not in k}
    env["MPLBACKEND"] = "tkagg"
    done = subprocess.run([sys.executable, "-c", code], env=env, **PIPES)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"igmtrans {igm.__version__}\n")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "panels", "entry"),
    [
        ("colors --z 3 --n 20", 2, "wfpc2_f300w − wfpc2_f450w"),
        ("colors --z 3 --n 20 --bands sdss_u", 1, "through the mean IGM"),
        ("colors --z 3 --model madau1995", 1, "through the mean IGM"),
        ("colors --catalog z.txt", 1, "wfpc2_f450w − wfpc2_f606w"),
        ("colors --z 3 --replay absorbers.dat", 1, "wfpc2_f450w − wfpc2_f606w"),
        ("transmission --z 3", 1, "model mean"),
        ("transmission --z 3 --n 20 --average", 1, "mean of 20 sightlines"),
        ("transmission --z 3 --replay absorbers.dat", 1, "not for this file"),
    ],
)
def test_what_a_figure_shows(line, panels, entry, run, monkeypatch):
    Path("z.txt").write_text("z\n3\n2.5\n")
    Path("absorbers.dat").write_text("1\n1\n2.5 3\n2\n0\n")
    saved = []

    def savefig(figure, path, **options):
        saved.append(figure)
        path.touch()

    monkeypatch.setattr(Figure, "savefig", savefig)
    run(f"{line} --plot a.pdf")
    (figure,) = saved
    assert len(figure.axes) == panels
    assert any(entry in t.get_text() for t in figure.axes[-1].get_legend().get_texts())


def test_a_figure_without_matplotlib(refused, monkeypatch):
    monkeypatch.delitem(sys.modules, "igmtrans.plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "needs matplotlib" in refused("colors --z 3 --plot a.png -o a.fits")
    assert not os.listdir()
