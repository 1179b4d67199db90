"""A learned change of variables, under which a posterior is close to a standard normal.

    surface         the regression by which a coordinate depends on earlier ones
    map             the `Flow`, on arrays
    fit             a flow for weighted draws, and the order of its coordinates
    anneal          those draws, by adaptive importance sampling
    density_drops   the choice among flows that fit about equally well
    op              the flow in a graph, with its Jacobian

A poor flow costs a sampler time, but never changes the posterior. The tuning constants here were
chosen by hand, unless a comment gives a source. `validation/convergence.py` measures them together.
"""
