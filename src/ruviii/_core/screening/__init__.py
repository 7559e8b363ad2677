"""Find the samples that failed, lie apart, or bear another's label.

`panel.py` makes comparable logs of a few features. On those, `outliers.py`, `swaps.py` and
`repeats.py` each ask one question. None of them changes a value.
"""
