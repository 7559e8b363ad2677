"""The adjusted matrix, Y − Ŵα̂, and its principal components.

Y is observations × genes, Ŵ is observations × k, and α̂ is k × genes. The adjusted matrix is dense
even where Y is sparse, so only adjust.py forms it. centred.py gives its products a block at a time,
and from those pca.py finds its components, with the help of quick.py for large data.
"""
