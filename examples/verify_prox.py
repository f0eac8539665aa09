"""Check a prox derived by hand: "shrink, then project" is right for a centred ball only."""

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi

x = cp.Variable(3, name="x")

print('A closed-form prox of l1 in a unit ball, "shrink, then project", against two references')
for centre in (0.0, 1.0):

    def shrink_then_project(v, step, centre=centre):
        offset = np.sign(v) * np.maximum(np.abs(v) - step, 0) - centre
        return centre + offset / max(1, np.linalg.norm(offset))

    report = mvi.verify_prox(shrink_then_project, x, cp.norm1(x), [cp.norm2(x - centre) <= 1])
    verdict = "verified" if report.ok else "the formula does not carry over"
    print(f"  around {centre:g}: {verdict}")
    print(f"    largest relative error {report.max_error:.0e} on {report.trials} inputs")
    print(f"    against CVXPY's own answers {report.cvxpy_error:.0e}")
    if not report.ok:
        print(f"    it gives {report.got.round(4)} where the prox is {report.expected.round(4)}")
