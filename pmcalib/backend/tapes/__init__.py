"""Tapes, which run a graph's small nodes and its compiled Ops from a list of steps.

They only save time, and `switch` turns them off. From the bottom up:

    machine     the one compiled function, which plays any program
    program     a tape, as steps on views of arrays, and its program, as words in memory
    switch      whether tapes are used
    recorder    the steps for each kind of node
    op          a tape as a node of a graph
    rewrite     which nodes go on which tape; it joins PyTensor's Numba mode on import
    taped       an `Interpreter` with tapes
    rowwise     a function of named values at many draws
"""
