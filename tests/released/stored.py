"""Everything that users could store with commit f7ea432, and what they do with it afterwards."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import mvi_cvx as mvi
from mvi_cvx import circuits, markets, methods, problems

M, Q = np.array([[2.0, 1, 0], [-1, 2, 1], [0, -1, 2]]), np.array([-6.0, -1, 4])
#: name -> (make, use). Names that end in "by value" need cloudpickle, and hold bytecode.
CASES = {}


def case(name, make, use):
    CASES[name] = make, use


def after(action, make):
    """`make`, with its object used once before it is stored."""

    def made():
        thing = make()
        action(thing)
        return thing

    return made


def flat(point):
    parts = point if isinstance(point, tuple | list) else [point]
    return np.concatenate([np.ravel(part) for part in parts])


# Problems and results


def cubic(x):
    return M @ x + Q + x**3


def cubic_jacobian(x):
    return M + np.diag(3 * x**2)


def clip(v, step):
    return np.clip(v, 0, 1)


SHIFT = cp.Parameter(name="shift", value=1.0)


def shifted(x):
    return M @ x + Q + SHIFT.value


def problem(kind):
    x, y = cp.Variable(3, name="x"), cp.Variable(name="y", nonneg=True)
    S = cp.Variable((2, 2), name="S", symmetric=True)
    p = cp.Parameter(name="p", nonneg=True, value=1.0)
    T, limits = M @ x + Q, [cp.sum(x) <= p, x >= -1]
    arguments = {
        "l1": (x, T, p * cp.norm1(x), limits),
        "second-order": (x, T + cp.exp(x), cp.tv(x), [cp.norm(M @ x) <= p]),
        "exponential": (x, T, cp.log_sum_exp(p * x)),
        "power": (x, T, cp.sum(cp.power(x + 2, 1.5)), limits),
        "semidefinite": (S, S - M[:2, :2] + 2 * p, cp.lambda_max(S), [S >> 0]),
        "auxiliary": (x, T, y, [x <= y + p]),
        "list": ([x, y], [T + y, y - cp.sum(x) - p]),
        "dense": (x, mvi.Affine(M, p * Q), None, limits),
        "sparse": (x, mvi.Affine(sp.csr_array(M), Q), cp.norm2(x), limits),
        "matrix-free": (x, mvi.Affine(aslinearoperator(M), Q), p * cp.norm1(x)),
        "function": (x, cubic, None, limits),
        "function of a parameter": (x, shifted, SHIFT * cp.sum(x)),
        "lambda": (x, lambda v: M @ v + Q * p.value, None, limits),
        "jacobian": (x, cubic, None, limits),
        "own prox": (x, T + p),
    }[kind]
    options = {"jacobian": {"jacobian": cubic_jacobian}, "own prox": {"prox": clip}}
    return mvi.Problem(*arguments, **options.get(kind, {}))


def solve(model):
    return model.solve()


def use_result(result):
    figures = {"status": str(result.status), "x": flat(result.x)}
    return figures | {"multipliers": [flat(each) for each in result.multipliers]}


def use_model(model):
    first = model.solve()
    parameter = model.parameters()[0]
    parameter.value = 1.5 * parameter.value
    sweep = model.sweep({parameter: [parameter.value]})
    return {"first": use_result(first), "changed": use_result(sweep[0])}


def use_stored_result(result):
    result.plot()
    history = [record._asdict() for record in result.history]
    counts = [result.iterations, result.operator_calls, result.prox_calls, result.solved]
    names = {"path": result.path, "method": result.method, "message": result.message}
    return use_result(result) | names | {"counts": counts, "history": history}


def with_its_result(model):
    return model, model.solve()


def use_duals(pair):
    model, result = pair
    return [flat(result.dual(constraint)) for constraint in model.constraints]


def empty_set():
    x = cp.Variable()
    return mvi.Problem(x, x, constraints=[x >= 1, x <= 0]).solve()


KINDS = ["l1", "second-order", "exponential", "power", "semidefinite", "auxiliary", "list"]
KINDS += ["dense", "sparse", "matrix-free", "function", "function of a parameter"]
for kind in [*KINDS, "jacobian", "own prox"]:
    case(f"problem, {kind}", partial(problem, kind), use_model)
    case(f"problem, {kind}, solved", after(solve, partial(problem, kind)), use_model)
case("problem, lambda, by value", partial(problem, "lambda"), use_model)
case("result", lambda: problem("l1").solve(), use_stored_result)
case("result, list", lambda: problem("list").solve(), use_stored_result)
case("result, unsolved", lambda: problem("l1").solve("pcm", max_iter=2), use_stored_result)
case("result, infeasible", empty_set, use_stored_result)
case("result, with its problem", lambda: with_its_result(problem("l1")), use_duals)
case("reference", problems.harker, lambda known: known.error(known.problem.solve().x) < 1e-7)


# Proxes


def prox(kind, closed_form=True):
    x, X = cp.Variable(3, name="x"), cp.Variable((3, 3), name="X")
    S, P = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), PSD=True)
    p, t = cp.Parameter(nonneg=True, value=1.0), cp.Variable(nonneg=True)
    arguments = {
        "separable": (x, p * cp.norm1(x) + cp.sum(cp.huber(x)), [x <= 2]),
        "barriers": (x, -p * cp.log(x[0]) - cp.entr(x[1]) + cp.square(x[2])),
        "simplex": (x, None, [x >= 0, cp.sum(x) == p]),
        "balls": (X, cp.norm2(X[0]), [cp.norm1(X[1]) <= p, cp.norm2(X[2]) <= 1]),
        "cone": ([x, t], None, [cp.norm2(x) <= p * t]),
        "quadratics": (
            X,
            cp.sum_squares(M @ X[0] - p) + cp.quad_form(X[1], M.T @ M),
            [M[:2] @ X[2] == 1],
        ),
        "spectral": ([X, S, P], p * cp.normNuc(X) + cp.norm1(S)),
        "mixed": ([x, t], p * cp.tv(x) + cp.abs(t - 1)),
        "polyhedron": (x, cp.tv(x), [M @ x <= p]),
        "cones": (
            [x, P],
            p * cp.log_sum_exp(x) + cp.norm2(M @ x) + cp.lambda_max(P),
            [cp.PowCone3D(x[0] + 3, x[1] + 3, x[2], 0.3), cp.trace(P) <= x[0] + 3],
        ),
    }[kind]
    variables = arguments[0] if isinstance(arguments[0], list) else [arguments[0]]
    v = [2 * np.cos(np.arange(each.size)).reshape(each.shape) for each in variables]
    return mvi.Prox(*arguments, closed_form=closed_form), p, v if len(v) > 1 else v[0]


def use_prox(stored):
    prox, parameter, v = stored
    first = [flat(prox(v, 0.5)) for _ in range(3)][-1]
    parameter.value = 1.25 * parameter.value
    return {"first": first, "changed": flat(prox(v, 0.5))}


def use_conic_prox(stored):
    return use_prox(stored) | {"kind": stored[0].kind}


def call_often(stored):
    for _ in range(40):
        stored[0](stored[2], 0.5)


for kind in ["separable", "barriers", "simplex", "balls", "cone", "quadratics", "spectral"]:
    case(f"prox, {kind}", after(use_prox, partial(prox, kind)), use_prox)
for kind in ["mixed", "polyhedron", "cones"]:
    case(f"prox, {kind}", partial(prox, kind), use_prox)
    case(f"prox, {kind}, by value", after(call_often, partial(prox, kind)), use_prox)
case("prox, forced conic", partial(prox, "simplex", False), use_conic_prox)
case(
    "prox report",
    lambda: mvi.verify_prox(clip, cp.Variable(2, bounds=[0, 2])),
    lambda report: [report.ok, report.max_error, report.trials, flat(report.worst_input)],
)


# Games and markets


def game():
    q = [cp.Variable(nonneg=True, name=f"q{k}") for k in range(2)]
    tax = cp.Parameter(nonneg=True, value=1.0, name="tax")
    players = [
        mvi.Player(x, cp.Maximize((20 - sum(q) - c) * x - cp.abs(x - 4)), [x <= 5], name=name)
        for x, c, name in zip(q, [tax, 6], ["A", None], strict=True)
    ]
    return mvi.Game(players, shared=[sum(q) <= 8])


def use_game_result(pair):
    game, result = pair
    replies = [reply.payoff for reply in game.best_responses(result.x)]
    duals = flat(result.dual(game.shared[0]))
    return use_stored_result(result) | {"payoffs": result.payoffs, "own": replies, "dual": duals}


def market():
    tax = cp.Parameter(nonneg=True, value=2.0, name="tax")
    firms = [
        markets.Firm("coal", lambda q: 10 * q + 0.5 * q**2, tax=tax),
        markets.Firm("gas", 25, capacity=10, transport={"east": 1, "west": 2}),
        markets.Firm("wind", lambda q: q**2, conduct="price_taker", transport={"west": 0}),
    ]
    demand = {"east": markets.LinearDemand(120, 1), "west": markets.IsoelasticDemand(5000, 1.2)}
    demand["north"] = markets.InverseDemand(lambda total: 90 - total - total**2 / 50)
    return markets.Market(firms, demand, [markets.Cap("CO2", 35, firms={"coal": 1.0, "gas": 0.4})])


def fixed_demand():
    cost = cp.Parameter(value=3.0)
    firms = [markets.Firm("A", lambda q: cost * q + q**2, conduct="price_taker")]
    return markets.Market(firms, markets.FixedDemand(6), revenue_tax=0.1)


def use_outcome(outcome):
    tables = {name: outcome.rows(name) for name in ("firms", "regions", "sales", "caps")}
    return use_stored_result(outcome) | tables | {"surplus": outcome.consumer_surplus}


for name, make in {"game": game, "market": market, "market, fixed demand": fixed_demand}.items():
    case(name, make, use_model)
    case(f"{name}, solved", after(solve, make), use_model)
case("game result", lambda: with_its_result(game()), use_game_result)
case("best responses", lambda: game().best_responses([1, 1]), lambda r: [e.gain for e in r])
case("outcome", lambda: market().solve(), use_outcome)


# Sweeps, comparisons and methods


def sweep(make, values=(0.5, 1.0, 2.0)):
    model = make()
    parameter = model.parameters()[0]
    return model.sweep({parameter: values}), parameter


def use_sweep(stored):
    sweep, parameter = stored
    sweep.plot()
    figures = {"x": flat(sweep.x), "values": sweep.values(parameter), "rows": sweep.rows()}
    return figures | {"solved": sweep.solved, "tail": use_result(sweep[1:][0])}


def broken(oracle, x):
    raise ZeroDivisionError("A method that raises.")


def use_comparison(comparison):
    comparison.plot()
    results = {label: use_result(result) for label, result in comparison.results.items()}
    errors = {label: str(error) for label, error in comparison.errors.items()}
    return {"csv": comparison.to_csv(), "latex": comparison.to_latex()} | results | errors


def use_methods(stored):
    """The subgradient extragradient method takes no g, and this problem has one."""
    suited = [method for method in stored if method.name != "subgradient_extragradient"]
    return [flat(problem("matrix-free").solve(method, tol=1e-7).x).round(4) for method in suited]


def every_method():
    kinds = [getattr(methods, name) for name in methods.__all__]
    plain = [kind() for kind in kinds if issubclass(kind, methods.Method) and kind.name]
    presets = [methods.RIPCM.paper(), methods.InertialPCM.paper()]
    return [*plain, *presets, methods.Mainge(alpha=0.3, delta=0.5, step=1.0)]


case("sweep", partial(sweep, partial(problem, "l1")), use_sweep)
case("sweep, game", partial(sweep, game), use_sweep)
case("sweep, market", partial(sweep, market), use_sweep)
case("sweep, a gap", partial(sweep, fixed_demand, [1.0, 2.0, np.inf]), use_sweep)
case("comparison", lambda: mvi.compare(problem("l1"), ["auto", "pcm", broken]), use_comparison)
case("methods", every_method, use_methods)


# Circuits

NETLIST = """Clipper
.param load=4k7
.subckt clamp a
D1 a 0 zener
.ends
V1 in 0 SIN(0 10 1k)
I1 0 out PULSE(0 1m 0.1m 10u 10u 0.2m 1m)
R1 in out {load}
C1 out 0 10n
X1 out clamp
D2 in tap plain
R2 tap 0 1k
.model zener D(Ron=1 Vfwd=0.7 Vrev=5.1)
.model plain D(Is=1e-12 Rs=2)
.ic v(out)=1
.tran 50u 0.5m
.dc V1 -2 2 1
.end"""


def circuit(own_law=False):
    made = circuits.Circuit("Everything")
    made.voltage_source("V1", "in", "0", circuits.Sine(10, 1e3), dc=3, series_resistance=1)
    made.current_source("I1", "0", "out", circuits.Pulse(0, 1e-3, delay=1e-4, width=1.2e-4))
    made.current_source("I2", "0", "a", circuits.PiecewiseLinear([(0, 0), (1e-3, 1e-3)]))
    made.voltage_source("V2", "b", "0", 0.5)
    made.inductor("L1", "in", "a", 1e-3, initial=0.0)
    made.diode("D1", "a", "out", forward_voltage=0.3, on_resistance=1)
    made.shockley_diode("D2", "b", "out", series_resistance=1, breakdown_voltage=50)
    made.capacitor("C1", "out", "0", 1e-6)
    made.resistor("R1", "out", "0", 1e3)
    made.resistor("R2", "a", "0", 1e3)
    if own_law:
        made.device("X1", "out", "0", lambda i: 500 * i**2, constraints=lambda i: [i <= 1e-3])
    return made


def columns(traces):
    """The values to the accuracy of a simulation, by name."""
    return {name: {"simulated": np.ravel(values)} for name, values in traces.items()}


def use_circuit(made):
    made.resistor("R3", "out", "0", 1e4)
    return [columns(made.operating_point()), columns(made.transient(5e-5, 3e-4))]


def use_netlist(netlist):
    runs = [columns(netlist.run(kind)) for kind in (*netlist.analyses, "op")]
    return [*runs, columns(netlist.circuit.operating_point())]


def use_traces(traces):
    traces.plot()
    with TemporaryDirectory() as folder:
        traces.to_csv(Path(folder, "traces.csv"))
        text = Path(folder, "traces.csv").read_text()
    return {"csv": text, "out": np.ravel(traces.voltage("out", "in"))}


case("circuit", circuit, use_circuit)
case("circuit, solved", after(circuits.Circuit.operating_point, circuit), use_circuit)
case("circuit, by value", partial(circuit, True), lambda c: columns(c.operating_point()))
case("netlist", partial(circuits.parse_netlist, NETLIST), use_netlist)
case("netlist, text", lambda: NETLIST, lambda text: use_netlist(circuits.parse_netlist(text)))
case("traces, transient", lambda: circuit().transient(5e-5, 3e-4), use_traces)
case("traces, operating point", lambda: circuit().operating_point(), use_traces)
case(
    "traces, nested sweep",
    lambda: circuit().dc_sweep("V1", [0, 1, 2], outer=("V2", [0, 1])),
    use_traces,
)
