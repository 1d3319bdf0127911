"""The errors and warnings that torchprog raises on purpose."""


class TorchprogError(Exception):
    """A problem that the user can mend. The commands print it and exit with status 2."""


class DataError(TorchprogError, ValueError):
    """A table or a fleet cannot be used as it is."""


class OptionError(TorchprogError, ValueError):
    """An argument or a config value is not allowed."""


class ModelFileError(TorchprogError, ValueError):
    """A file is not a model that this version can open."""


class NotFittedError(TorchprogError, RuntimeError):
    """The model must be fitted first."""


class NotAvailableError(TorchprogError, NotImplementedError):
    """The model cannot give what was asked for."""


class FitError(TorchprogError, RuntimeError):
    """Training broke down, for instance on a non-finite loss."""


class TorchprogWarning(UserWarning):
    """The base of torchprog's warnings."""


class DataWarning(TorchprogWarning):
    """The data were used, after a treatment that the user should know of."""


class ConvergenceWarning(TorchprogWarning):
    """Training stopped before it had converged."""
