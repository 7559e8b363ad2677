"""The mathematics, on arrays and streamed matrices. Nothing here knows AnnData or plotting.

"The paper" is Jiang, Gagnon-Bartsch and Speed, *Building a theoretical foundation for combining
negative controls and replicates*. Its model is Y = 1μ + MXβ + Wα + ε, where MXβ is the biology and
Wα the unwanted variation. Every fit estimates Wα, and the adjusted values are Y − Ŵα̂.

======  ==========  ==================================================  ===================
Symbol  Shape       Meaning                                             Where
======  ==========  ==================================================  ===================
Y       m × n       Log values: observations × genes                    a `Matrix`
Y_c     m × n_c     Its negative controls, whose β is 0                 a mask, `controls`
M       m × s       Which of s distinct samples each row measures       ruv3/design.py
A_a     pseudo × m  Averages observations into pseudo-samples           ruv3/design.py
P_M⊥    m × m       Subtracts from each row the mean of its replicates  groups.deviations
R       rows × n    P_M⊥Y, for the replicated rows and pseudo-samples   ruv3/alpha_hat.py
U_k     rows × k    The leading eigenvectors of RR'                     ruv3/alpha_hat.py
α̂       k × n       U_k'R: how each factor moves each gene              ruv3/alpha_hat.py
Ŵ       m × k       How much of each factor each observation has        ruv3/w_hat.py
======  ==========  ==================================================  ===================

Each folder is one job. The modules beside them are the numerics that the jobs share.
"""
