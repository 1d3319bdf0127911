"""Fit and score a model from a config: `python train.py --config configs/numerical_study.yaml`."""

import sys

from torchprog.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
