"""What commit 987ec73 added to the things that users can store."""

from functools import partial

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi
from mvi_cvx import circuits, markets
from tests.released import stored
from tests.released.stored import after, columns, flat, solve, use_stored_result, with_its_result

CASES = {}


def case(name, make, use):
    CASES[name] = make, use


# Games and markets


def game(kind):
    q = [cp.Variable(nonneg=True, name=f"q{k}") for k in range(2)]
    price, tax = cp.Variable(name="price"), cp.Parameter(nonneg=True, value=1.0, name="tax")
    costs = [(10 + tax) * q[0] + q[0] ** 2, 12 * q[1] + q[1] ** 2]
    revenues = [(price if kind in ("states", "prices") else 100 - sum(q)) * x for x in q]
    own = [[q[0] <= 14], []]
    if kind == "coupled constraint":
        own = [[q[0] + 0.5 * q[1] <= 20], []]
    if kind == "coupled kink":
        costs[0] += 3 * cp.abs(q[0] - q[1])
    players = [
        mvi.Player(x, cp.Maximize(revenue - cost), limits, name=name)
        for x, revenue, cost, limits, name in zip(q, revenues, costs, own, "AB", strict=True)
    ]
    options = {
        "states": {"states": {price: sum(q) == 100 - price}},
        "prices": {"prices": {price: sum(q) >= 100 - price}},
    }
    return mvi.Game(players, [q[1] <= 19], **options.get(kind, {}))


def use_game(game):
    figures = stored.use_model(game)
    return figures | {"sensitivity": flat(game.sensitivity(game.parameters()[0]))}


def use_game_result(pair):
    game, result = pair
    figures = {"states": list(result.states), "prices": list(result.prices)}
    figures["own dual"] = flat(result.dual(game.players[0].constraints[0], "A"))
    return stored.use_game_result(pair) | figures | {"proved": result.proved}


def no_equilibrium():
    x, y = cp.Variable(bounds=[0, 1], name="x"), cp.Variable(bounds=[0, 1], name="y")
    chase = [mvi.Player(x, cp.Maximize((x - y) ** 2)), mvi.Player(y, cp.Minimize((x - y) ** 2))]
    return mvi.Game(chase).solve()


for kind in ["states", "prices", "coupled constraint", "coupled kink"]:
    case(f"game, {kind}", partial(game, kind), use_game)
    case(f"game, {kind}, solved", after(solve, partial(game, kind)), use_game)
    case(f"game result, {kind}", lambda kind=kind: with_its_result(game(kind)), use_game_result)
    case(f"sweep, game, {kind}", partial(stored.sweep, partial(game, kind)), stored.use_sweep)
case("game result, alone", lambda: game("states").solve(), lambda r: [r.payoffs, r.states])
case("game result, no equilibrium", no_equilibrium, use_stored_result)


def network():
    limit = cp.Parameter(nonneg=True, value=8.0, name="limit")
    firms = [
        markets.Firm("A", lambda q: 5 * q + cp.pos(q - 20) + 0.1 * q**2, transport={"east": 0}),
        markets.Firm("B", lambda q: 20 * q + q**2, capacity=30, conduct="price_taker"),
    ]
    demand = {"east": markets.LinearDemand(80, 1), "west": lambda total: 90 * cp.exp(-total / 40)}
    caps = [
        markets.Cap("line", limit, firms={"A": 0.6}, regions={"east": -0.2}, two_sided=True),
        markets.Cap("pipe", 12, routes=[("B", "west")]),
    ]
    return markets.Market(firms, demand, caps, tax=0.5, revenue_tax=0.05)


def use_market(market):
    figures = stored.use_model(market)
    return figures | {"sensitivity": market.sensitivity(market.parameters()[0], of="prices")}


def shortage():
    firms = [markets.Firm("A", 3, capacity=5, conduct="price_taker")]
    return markets.Market(firms, markets.FixedDemand(6)).solve()


case("market, network", network, use_market)
case("market, network, solved", after(solve, network), use_market)
case("outcome, network", lambda: network().solve(), lambda o: [stored.use_outcome(o), o.proved])
case("outcome, infeasible", shortage, stored.use_outcome)


# Results, sweeps and comparisons that hold failures


def use_check(result):
    names = "feasibility", "stationarity", "complementarity"
    return use_stored_result(result) | {name: getattr(result.check, name) * 1.0 for name in names}


def no_solution():
    x = cp.Variable(2, nonneg=True, name="x")
    return mvi.Problem(x, 0 * x - 1, constraints=[x[0] <= 2 * x[1], x[1] <= 2 * x[0]]).solve()


def failing_sweep():
    """A scenario that is solved, one that is infeasible and one that raises."""
    x, p = cp.Variable(2, name="x"), cp.Parameter(name="p")
    prices = {1.0: 2.0, -1.0: 3.0}
    model = mvi.Problem(x, lambda v: v - prices[float(p.value)], None, [x >= 0, cp.sum(x) <= p])
    return model.sweep({p: [1.0, -1.0, 5.0]}), p


def use_failing_sweep(pair):
    messages = [result.message for result in pair[0]]
    return stored.use_sweep(pair) | {"messages": messages, "errors": pair[0].errors}


def differentiated():
    model = stored.problem("second-order")
    model.sensitivity(model.parameters()[0])
    return model


case("result, its check", lambda: stored.problem("l1").solve("pcm", max_iter=2), use_check)
case("result, diverged", no_solution, use_check)
case("sweep, failures", failing_sweep, use_failing_sweep)
case("comparison, game", lambda: mvi.compare(stored.game(), ["auto", "pcm"]), stored.use_comparison)
case("problem, differentiated", differentiated, use_game)
for kind in ["mixed", "polyhedron", "cones"]:
    used = after(stored.call_often, partial(stored.prox, kind))
    case(f"prox, {kind}, used", used, stored.use_prox)


# Circuits


def circuit():
    made = circuits.Circuit("Active devices", temperature=40, gmin=1e-11, shunt_resistance=1e9)
    made.voltage_source("V1", "in", "0", circuits.Sine(2, 2e3, offset=0.5))
    made.voltage_source("V2", "rail", "0", 9)
    made.voltage_source("V3", "gate", "0", circuits.Pulse(0, 1, delay=1e-5, width=1e-4))
    made.inductor("L1", "in", "0", 1e-3, series_resistance=20)
    made.inductor("L2", "coil", "0", 4e-3)
    made.couple("K1", "L1", "L2", 0.9)
    made.transformer("T1", "in", "0", "secondary", "0", 2)
    made.voltage_controlled_voltage_source("E1", "e", "0", "in", "0", 3)
    made.voltage_controlled_current_source("G1", "0", "g", "in", "0", 1e-3)
    made.current_controlled_current_source("F1", "0", "f", "V1", 0.01)
    made.current_controlled_voltage_source("H1", "h", "0", "V1", 10)
    made.op_amp("U1", "in", "out", "out", low=-1, high=1.5)
    made.switch("S1", "rail", "load", "gate", "0", threshold=0.5, hysteresis=0.1, on_resistance=1)
    made.transistor("Q1", "rail", "in", "emitter", forward_voltage=0.3, on_resistance=1)
    made.gummel_poon_transistor("Q2", "rail", "e", "follower", IS=1e-14, BF=200, VAF=100)
    made.shockley_diode("D1", "e", "tap", junction_capacitance=1e-10, transit_time=1e-8)
    for node in ["coil", "secondary", "g", "f", "h", "out", "load", "emitter", "follower", "tap"]:
        made.resistor(f"R{node}", node, "0", 1e3)
    return made


def run(made):
    return made.transient(5e-5, 2e-4)


NETLIST = """Active devices
.param gain=3
.func twice(x) {2*x}
.global rail
.options temp=35
.subckt follower in out load=1k
Q1 rail in out small
R1 out 0 {load}
.ends
V1 in 0 PWL(0 0.5 0.1m 2 0.2m 1)
V2 rail 0 9
L1 in 0 1m Rser=20
L2 coil 0 4m
K1 L1 L2 0.9
R1 coil 0 1k
E1 e 0 in 0 {gain}
G1 0 g POLY(1) in 0 1m 1m
R2 g 0 1k tc1=0.01
X1 e out follower load={twice(1k)}
S1 rail load in 0 relay
R3 load 0 1k
.model small NPN(IS=1e-14 BF=200 VAF=100)
.model relay SW(VT=1.2 VH=0.1 RON=1 ROFF=1meg)
.nodeset v(out)=0.8
.tran 50u 0.2m
.dc V1 0.5 1 0.25 V2 8 9 1
.end"""


def use_traces(traces):
    return stored.use_traces(traces) | {
        "summary": repr(traces),
        "base": np.ravel(traces["i(q2:b)"]),
    }


case("circuit, active", circuit, stored.use_circuit)
case("circuit, active, run", after(run, circuit), lambda made: columns(run(made)))
case("netlist, active", partial(circuits.parse_netlist, NETLIST), stored.use_netlist)
case("netlist, active, text", lambda: NETLIST, stored.CASES["netlist, text"][1])
case("traces, active", lambda: run(circuit()), use_traces)
case("traces, active, sweep", lambda: circuit().dc_sweep("V2", [5, 9]), use_traces)
