import hashlib
import http.server
import io
import threading
import zipfile

import numpy as np
import pytest

from torchprog.data import datasets
from torchprog.data.download import download
from torchprog.errors import DataError, OptionError


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


ROWS = "".join(f"{unit} {cycle} " + f"{unit + cycle / 10} " * 24 + "\n" for unit in (1, 2) for cycle in (1, 2, 3))
FILES = {"train_FD001.txt": ROWS, "test_FD001.txt": ROWS, "RUL_FD001.txt": "5\n7\n"}
ARCHIVE = zipped({datasets._CMAPSS_INNER: zipped(FILES)})
CHECKSUM = hashlib.sha256(ARCHIVE).hexdigest()


@pytest.fixture
def server(monkeypatch):
    """On loopback. Its `requests` lists the paths that were asked for."""
    done = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests.append(self.path)
            self.send_response(404 if self.path == "/missing" else 200)
            self.send_header("Content-Length", str(len(ARCHIVE)))
            self.end_headers()
            self.wfile.write(ARCHIVE if self.path == "/whole" else ARCHIVE[:100])
            if self.path == "/silent":
                done.wait(10)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests, running.url = [], f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        yield running
        done.set()
        running.shutdown()


def test_cmapss_is_downloaded_once_and_again_only_if_damaged(server, tmp_path, monkeypatch):
    monkeypatch.delenv("TORCHPROG_DATA", raising=False)
    monkeypatch.setattr(datasets, "_CMAPSS_URL", server.url + "/whole")
    monkeypatch.setattr(datasets, "_CMAPSS_SHA256", CHECKSUM)
    monkeypatch.setattr(datasets.platformdirs, "user_cache_path", lambda name: tmp_path / name)
    for _ in range(2):
        assert datasets.cmapss().at().rul.tolist() == [5, 7]
    assert len(server.requests) == 1
    (tmp_path / "torchprog" / "cmapss.zip").write_bytes(b"damaged")
    assert len(datasets.cmapss().train) == 2
    assert len(server.requests) == 2


@pytest.mark.parametrize(("path", "cause"), [("/cut", "checksum"), ("/missing", "404"), ("/silent", "timed out")])
def test_a_failed_download_leaves_no_file(server, tmp_path, path, cause):
    with pytest.raises(DataError, match=cause):
        download(server.url + path, CHECKSUM, tmp_path / "data.zip", timeout=0.5 if path == "/silent" else 10)
    assert not list(tmp_path.iterdir())


def test_a_named_folder_that_lacks_the_files_is_an_error(tmp_path):
    for loader in (datasets.cmapss, datasets.case_study, datasets.authors_draw):
        with pytest.raises(DataError, match=r"Cannot find .* TORCHPROG_DATA"):
            loader(folder=tmp_path)
    with pytest.raises(OptionError, match="FD005"):
        datasets.cmapss("FD005", tmp_path)
    (tmp_path / "multi_mode_train_data.csv").write_text("a,b\n1,2\n")
    with pytest.raises(DataError, match="19 numeric columns"):
        datasets.case_study(tmp_path)


def test_the_case_study_gives_the_published_errors_of_mean_lifetimes(data_folder):
    split = datasets.case_study(data_folder)
    assert (len(split.train), len(split.test), len(split.train.sensors)) == (30, 120, 8)
    by_mode = np.bincount(split.train.mode, split.train.age) / 10
    assert np.abs(by_mode[split.test.mode] - 10 - split.at(10).rul).mean() == pytest.approx(4.84, abs=0.005)


def test_cmapss_test_units_stop_before_their_failure(data_folder):
    case = datasets.cmapss("FD001", data_folder).at()
    assert (case.running.age[0], case.rul[0], len(case.rul)) == (31, 112, 100)
    assert not case.running.failed.any()


def test_the_simulators_formulas_explain_the_authors_draw(data_folder):
    split = datasets.authors_draw(data_folder)
    units = [split.train.select([i]) for i in range(100)]
    residuals = np.concatenate([unit.values - split.truth.signals(unit.units[0], unit.times) for unit in units[:50]])
    assert residuals.std(0) == pytest.approx([0.7, 0.8], abs=0.03)
    survival = [split.truth.survival(unit.units, 0, unit.age).item() for unit in units]
    assert np.mean(survival) == pytest.approx(0.5, abs=0.09)
