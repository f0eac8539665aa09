"""Solving first-order conditions that are not monotone, from no starting point.

They are put as a complementarity problem over a box (`complementarity`). A homotopy leads from any
start towards a solution (`path`), and Newton steps on the active set finish it (`active_set`).
"""
