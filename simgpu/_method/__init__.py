"""The methods, written once against the array API.

Pure functions of float64 arrays shaped (batch, hypotheses). z-values are Φ⁻¹(p), so small is
evidence. There is no I/O here, no warning, no shape that depends on data and no read from the
device. Equation numbers are those of Du and Zhang (2014).
"""
