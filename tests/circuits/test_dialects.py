"""Netlists in the forms that schematic editors save, each with a closed-form answer."""

import math

import numpy as np
import pytest

from mvi_cvx.circuits import NetlistWarning, parse_netlist, read_netlist

pytestmark = pytest.mark.filterwarnings("error::mvi_cvx.circuits.NetlistWarning")


def run(text):
    return parse_netlist(text.replace("|", "\n")).run()


def test_kicad():
    traces = run(
        ".title KiCad schematic|.model __D1 D ron=0 vfwd=1|.save all|.probe alli|.probe p(R1)"
        "|.tran 50u 1m|V1 /in GND DC 0 SIN( 0 5 1k 0 0 0 ) AC 1|D1 /in Net-_D1-K_ __D1"
        "|R1 Net-_D1-K_ Net-(R1-Pad2) 3k|XR2 Net-(R1-Pad2) GND load|.subckt load 1 2|R 1 2 1k|.ends"
        "|.end"
    )
    assert traces.voltage("Net-(R1-Pad2)").max() == pytest.approx(1)


def test_pspice(tmp_path):
    (tmp_path / "AMP.NET").write_text(
        "* Schematics Netlist *\nV_V1 $G_VCC 0 DC 5V $ the supply\nR_R1 $G_VCC $N_0001 Rbreak 1k\n"
        "R_R2 $N_0001 0 1k TC=0,0\nX_U1 $N_0002 pullup PARAMS: R=4k\nR_R3 $N_0002 0 1k\n"
        ".subckt pullup p PARAMS: R=1\nR1 $G_VCC p {R}\n.ends\n.model Rbreak RES R=1\n"
    )
    (tmp_path / "AMP.ALS").write_text(".ALIASES\nR_R1 R1(1=$G_VCC 2=$N_0001 )\n.ENDALIASES\n")
    (tmp_path / "amp.cir").write_text(
        '* C:\\amp.sch\n.OP\n.lib "nom.lib"\n.INC "amp.net"\n.INC "amp.als"\n.OPTIONS ADVCONV\n'
        ".PROBE64 V(alias(*))\n.END\n"
    )
    traces = read_netlist(tmp_path / "amp.cir").run()
    assert [traces["v($n_0001)"], traces["v($n_0002)"]] == pytest.approx([2.5, 1])


@pytest.mark.parametrize(("levels", "closed"), [("Von=3 Voff=1", [0, 1]), ("Von=1 Voff=3", [1, 0])])
def test_pspices_gradual_switch(levels, closed):
    with pytest.warns(NetlistWarning, match="switches at once at 2 V"):
        traces = run(f"t|V1 c 0 0|I1 0 a 1|S1 a 0 c 0 m|.model m VSWITCH({levels})|.dc V1 0 4 4")
    np.testing.assert_allclose(traces["v(a)"], np.where(closed, 1, 1e6))


def test_qucs():
    traces = run(
        '* Qucs 24.1.0|.INCLUDE "/usr/share/qucs-s/xspice_cmlib/include/ngspice_mathfunc.inc"'
        "|I1 0 _net0 DC 1M|D_1 _net0 0 DMOD_D_1 AREA=1.0 Temp=26.85"
        "|.MODEL DMOD_D_1 D (Is=1E-15 N=1 Cj0=10F M=0.5 Vj=0.7 Fc=0.5 Rs=0.0 Tt=0.0P Ikf=0 Kf=0.0"
        " Af=1.0 Bv=100 Ibv=1M Xti=3.0 Eg=1.11 Tcv=0.0 Trs=0.0 Ttt1=0.0 Tm1=0.0 Tnom=26.85 )"
        '|.control|echo "" > spice4qucs.cir.noise|op|print v(_net0) > spice4qucs.dc1.print'
        "|destroy all|reset|exit|.endc|.END"
    )
    assert traces["v(_net0)"] == pytest.approx(8.61733e-5 * 300 * math.log(1e12), 1e-5)


def test_easyeda():
    traces = run(
        "Untitled|.param pi = 3.141593|.func LIMIT(x, y, z) {min(max(x, y), z)}"
        "|.func U(x) {x > 0 ? 1 : 0}|V1 V1_1 GND PULSE(0 {LIMIT(9, 0, 5)} 0 1u 1u 1m 2m) AC 0"
        "|R1 VOLPROBE1 V1_1 1k|R2 GND VOLPROBE1 4k|.control|tran 10u 1m|probe V(volProbe1)|quit"
        "|.endc|.END"
    )
    assert traces["v(volprobe1)"][-1] == pytest.approx(4)


def test_ltspices_windings_parasitics_and_startup():
    traces = run(
        "* Draft1.asc|V1 N001 0 2|L1 N001 0 1m Rser=1µ Rpar=0 Cpar=0|L2 b 0 4m Rpar=1k|L3 0 c 9m"
        "|R1 b 0 1k|R2 c 0 1k|K1 L1 L2 L3 1|.tran 0 40u 0 10u startup|.backanno|.end"
    )
    ramp = np.minimum(traces["time"] / 10e-6, 2)
    np.testing.assert_allclose([traces["v(b)"], traces["v(c)"]], [2 * ramp, -3 * ramp], atol=1e-5)
    np.testing.assert_allclose(traces["i(l2:rpar)"], traces["i(r1)"])


def test_ltspices_derived_models_and_counted_cycles():
    with pytest.warns(NetlistWarning, match="stops after 1.25 cycles"):
        traces = run(
            "* Draft2.asc|V1 a 0 SINE(0 2 1 0 0 0 1.25)|D1 a 0 slow|.model fast D(Ron=1 Vfwd=1)"
            "|.model slow AKO: fast D(Ron=4)|.tran 0.25 2"
        )
    np.testing.assert_allclose(traces["i(d1)"], [0, 0.25, 0, 0, 0, *[0.25] * 4], atol=1e-9)
