"""The device that a user names."""

import re

import torch

from torchprog.errors import OptionError


def named_device(name: str | None) -> torch.device:
    """`cpu`, which is the default, `cuda` or `gpu`, `cuda:N`, or `auto` for a CUDA device if there is one."""
    name = (name or "cpu").lower()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cpu":
        return torch.device("cpu")
    if name.startswith("mps"):
        raise OptionError("Apple's MPS has no float64, which torchprog computes in. Use --device cpu.")
    if not (match := re.fullmatch(r"(?:cuda|gpu)(?::(\d+))?", name)):
        raise OptionError(f"--device takes cpu, cuda, cuda:N or auto, not {name!r}.")
    index, count = int(match[1] or 0), torch.cuda.device_count() if torch.cuda.is_available() else 0
    if index >= count:
        found = f"only {count}, numbered from 0" if count else "none"
        raise OptionError(f"--device {name} needs a CUDA device, and torch finds {found}. Use --device cpu.")
    return torch.device("cuda", index)
