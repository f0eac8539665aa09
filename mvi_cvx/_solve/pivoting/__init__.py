"""Complementary pivoting, for an affine T on a polyhedron.

`reduction` turns the KKT conditions into a linear complementarity problem, and `lemke` solves that.
"""
