"""The paper's estimator: α̂, Ŵ and the choice of k."""
