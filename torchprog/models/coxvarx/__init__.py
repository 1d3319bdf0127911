"""The Cox-VARX hybrid (Zhu 2021): a reliability index, matched to past units and carried forward by their dynamics."""

from torchprog.models.coxvarx.model import CoxVARX

__all__ = ["CoxVARX"]
