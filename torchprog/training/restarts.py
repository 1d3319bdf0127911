"""Checkpoints for a fit with many stages, so that a run that is killed ends where an unbroken one would."""

import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from lightning.pytorch.callbacks import Checkpoint

from torchprog.files import StrPath, atomic_write


class Restart(Checkpoint):
    """A `Trainer` callback that keeps checkpoints in a folder, and resumes from them when the same fit is run again.

    A fit is known by its model, options and data, so one that differs in any of them starts afresh. Stages that had
    finished are loaded, the one that was cut continues from its last epoch, and the quick steps between are repeated.

    Args:
        folder: For the checkpoints. It may be deleted once the model is saved.
        seconds: The least time between two checkpoints.
    """

    def __init__(self, folder: StrPath, seconds: float = 10) -> None:
        self.folder, self.seconds = Path(folder), seconds
        self._fit: str | None = None
        self._stages, self._path, self._saved = 0, self.folder, time.monotonic()
        self._active = False

    @staticmethod
    def of(trainer: L.Trainer | None) -> "Restart | None":
        callbacks = trainer.checkpoint_callbacks if trainer else ()
        return next((callback for callback in callbacks if isinstance(callback, Restart)), None)

    @contextmanager
    def fitting(self, *identity: Any) -> Iterator[None]:
        """Number the stages within this block under a name made from arrays and plain values."""
        digest = hashlib.sha256()
        for part in identity:
            digest.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode())
        outer = self._fit, self._stages
        self._fit, self._stages = digest.hexdigest()[:16], 0
        try:
            yield
        finally:
            self._fit, self._stages = outer

    def run(self, trainer: L.Trainer, module: Any, *loaders: Any, **data: Any) -> None:
        """`trainer.fit`, from wherever this stage had got to."""
        if self._fit is None or not module.resumable:
            return trainer.fit(module, *loaders, **data)
        self._stages += 1
        self._path = self.folder / f"{self._fit}-{self._stages}.ckpt"
        if (done := self._path.with_suffix(".done")).exists():
            module.load_state_dict(torch.load(done, map_location="cpu", weights_only=True))
            module.converged = True
            return None
        self._active = True
        try:
            data |= {"ckpt_path": self._path if self._path.exists() else None, "weights_only": True}
            trainer.fit(module, *loaders, **data)
        finally:
            self._active = False
        if module.converged and trainer.is_global_zero:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(done) as temporary:
                torch.save(module.state_dict(), temporary)
            self._path.unlink(missing_ok=True)
        return None

    def clear(self) -> None:
        """Delete the checkpoints, and the folder if nothing else is in it."""
        for suffix in ("ckpt", "done", "part"):
            for path in self.folder.glob(f"{'[0-9a-f]' * 16}-*.{suffix}"):
                path.unlink()
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()

    def on_train_epoch_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        due = self._active and not trainer.should_stop and time.monotonic() - self._saved >= self.seconds
        if not trainer.strategy.broadcast(due):
            return
        # Every process takes part in the call, and only the first writes.
        partial = self._path.with_suffix(".part")
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.replace(self._path)
        self._saved = time.monotonic()
