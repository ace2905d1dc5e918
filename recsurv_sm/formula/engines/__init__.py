"""patsy and formulaic: everything that depends on them, or on statsmodels' choice between them.

Left to themselves the two disagree with R, and with each other, on the order of terms and on which
factors of an interaction lose a level. So an engine is given the evaluated variables under safe
names, with those choices made. It codes the factors and builds the matrix.
"""
