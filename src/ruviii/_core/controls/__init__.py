"""Negative controls chosen from the data.

The paper takes its controls as given: genes with β_c = 0, which unwanted variation moves and the
biology does not. Where nobody knows such genes, anova.py splits each gene's variance between the
biology and the unwanted variables, and choice.py keeps the genes with the best ratio of the two.
From Y, observations × genes, the result is a mask and a score for each gene.
"""
