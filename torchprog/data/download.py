"""Fetching a published file once, with a checksum, a time limit and an atomic write."""

import hashlib
import http.client
import time
import urllib.request
from pathlib import Path

from tqdm.auto import tqdm

from torchprog.errors import DataError
from torchprog.files import atomic_write


def download(url: str, sha256: str, path: Path, *, timeout: float = 30, deadline: float = 900) -> None:
    """Make sure that `path` holds the file with this checksum, fetching it only if it does not.

    Args:
        url: Where the file is published.
        sha256: Its checksum, in hexadecimal.
        path: Where to keep it.
        timeout: Seconds of silence after which to give up.
        deadline: Seconds after which to give up on a server that only trickles.
    """
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    digest, end = hashlib.sha256(), time.monotonic() + deadline
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        try:
            with (
                urllib.request.urlopen(url, timeout=timeout) as response,
                tqdm(desc=path.name, total=response.length, unit="B", unit_scale=True, leave=False, delay=1) as bar,
            ):
                while block := response.read1(2**16):
                    if time.monotonic() > end:
                        raise TimeoutError(f"not done after {deadline:g} s")
                    digest.update(block)
                    bar.update(file.write(block))
        except (OSError, http.client.HTTPException) as error:
            raise DataError(f"Could not download {url}: {error}.") from error
        if digest.hexdigest() != sha256:
            raise DataError(
                f"The file from {url} has the checksum {digest.hexdigest()}, not {sha256}, and was discarded."
            )
