"""The method, written once against the array API. Internal.

Pure functions of float64 arrays shaped (batch, hypotheses), on the normal scale where small is
evidence. There is no I/O here, no warning, no shape that depends on data and no read from the
device. Equation numbers are those of Du and Zhang (2014).
"""
