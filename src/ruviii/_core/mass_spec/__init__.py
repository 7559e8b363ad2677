"""Mass spectrometry runs: drift along the run order, and the choice of a recipe's steps.

Drift differs for each feature, so it is not of low rank, and RUV-III's factors cannot take it.
Every matrix here is dense, runs × features, on a log scale, with NaN for a missing value.
"""
