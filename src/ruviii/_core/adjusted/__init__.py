"""The adjusted matrix, Y − Ŵα̂, and its principal components."""
