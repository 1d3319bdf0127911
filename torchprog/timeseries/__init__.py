"""Time series: VARX, Granger tests, the grey model and similarity matching."""
