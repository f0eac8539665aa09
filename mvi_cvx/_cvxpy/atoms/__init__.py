"""All that this package knows about each of CVXPY's atoms.

`table` has one entry for each class of atom, and the other files hold the rules that it names.
A rule deals with one atom. It gets that atom's arguments from the reader that calls it.
"""
