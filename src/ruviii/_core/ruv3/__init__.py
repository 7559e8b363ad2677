"""The paper's estimator: α̂, Ŵ and the choice of k.

Replicates share their biology, so their differences R = P_M⊥Y (rows × genes) hold only unwanted
variation and noise. The leading directions of R give α̂ (k × genes). Negative controls have no
biology, so regressing each observation's controls on α̂_c gives its row of Ŵ (observations × k).

- estimator.py: the whole fit, step by step. Start here.
- design.py: which rows are replicates of which.
- alpha_hat.py: the eigendecomposition RR' = UDU', and α̂ = U_k'R.
- learning.py: how many of those factors are usable.
- heldout.py: the cross-validation behind k="auto".
- w_hat.py: Ŵ, and the k-profile ‖Ŵα̂‖².
- missing.py: what changes where values are missing.
"""
