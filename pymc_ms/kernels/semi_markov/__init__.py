"""The semi-Markov kernel: a forward pass over the times at which states are entered.

With aⱼ(t) the density of entering j at t, and qᵢⱼ(s, t) that of the move i→j at t given entry at s,

    aⱼ(t) = Σᵢ ∫ aᵢ(s) qᵢⱼ(s, t) ds.

`_planner` turns histories into steps, `_passes` runs them forwards for the likelihood and backwards
for its gradient, and `_likelihood` is the class that the rest of the package sees.
"""
