""".include and .lib: what is found, what is never read, and what errors say."""

from pathlib import Path

import pytest

from mvi_cvx._cli.main import main
from mvi_cvx.circuits import CircuitError, NetlistWarning, _limits, parse_netlist, read_netlist

pytestmark = pytest.mark.filterwarnings("error::mvi_cvx.circuits.NetlistWarning")
# The diode's forward voltage is v(a), and so tells which model was read.
CIRCUIT = "title\nI1 0 a 1\nD1 a 0 part\n"


def model(drop):
    return f".model part D(Ron=0 Vfwd={drop})\n"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding=encoding)


def drop(lines, **options):
    write("work/top.cir", CIRCUIT + lines)
    return pytest.approx(read_netlist("work/top.cir", **options).run()["v(a)"])


@pytest.mark.parametrize(
    ("card", "file"),
    [
        (".include parts.lib", "parts.lib"),
        (".INC Parts.LIB ; the diode", "parts.lib"),
        (".lib parts.lib $ the diode", "PARTS.lib"),
        (".include\n+ parts.lib", "parts.lib"),
        (r".include .\Models\Diodes\parts.lib", "models/diodes/Parts.lib"),
        (".include models/../parts.lib", "parts.lib"),
        ('.include "my parts; (new) $1.lib"', "my parts; (new) $1.lib"),
        (".include 'Teile für uns.lib'", "teile FÜR uns.lib"),
        (".include “parts.lib”", "parts.lib"),
        (r".lib C:\Program Files (x86)\LTC\lib\cmp\standard.dio", "standard.dio"),
        (r".lib C:\LTspice\lib\cmp\standard.dio", "cmp/standard.dio"),
        (r'.include "\\server\share\parts.lib"', "parts.lib"),
        ('.include "/home/someone/kicad/parts.lib"', "parts.lib"),
        ('.include "${KIPRJMOD}/models/parts.lib"', "models/parts.lib"),
        (".include ~/parts.lib", "parts.lib"),
    ],
)
@pytest.mark.parametrize("folder", ["work", "shelf"])
def test_paths_as_tools_write_them(card, file, folder):
    Path("shelf").mkdir()
    write(f"{folder}/{file}", model(2))
    assert drop(card, library=["shelf"]) == 2


def test_the_including_files_folder_comes_first_then_the_netlists_then_each_library():
    write("work/sub/outer.inc", ".include parts.lib")
    for value, folder in enumerate(["second", "first", "work", "work/sub"], 1):
        Path("first").mkdir(exist_ok=True)
        write(f"{folder}/parts.lib", model(value))
        assert drop(".include sub/outer.inc", library=("first", Path("second"))) == value


def test_a_path_may_lead_into_a_library(tmp_path):
    write("shelf/parts.lib", model(2))
    write("work/parts.lib", model(3))
    for path in ("../shelf/parts.lib", r"..\Shelf\PARTS.lib", tmp_path / "shelf/parts.lib"):
        assert drop(f".include {path}", library="shelf") == 2


@pytest.mark.parametrize(
    "path",
    [
        "../private/parts.lib",
        r"..\PRIVATE\parts.lib",
        "sub/../../private/parts.lib",
        "../workshop/parts.lib",
        "{root}/private/parts.lib",
        "link.lib",
        "LINK.lib",
        "door/parts.lib",
        "Door/Parts.lib",
        "loop",
        "sub",
        "x" * 5000,
    ],
    ids=lambda path: path[:30],
)
def test_nothing_outside_the_folders_is_read(tmp_path, path):
    write("private/parts.lib", model(2))
    write("workshop/parts.lib", model(2))
    Path("work/sub").mkdir(parents=True)
    Path("work/link.lib").symlink_to("../private/parts.lib")
    Path("work/door").symlink_to("../private")
    Path("work/loop").symlink_to("loop")
    path = path.format(root=tmp_path)
    with pytest.raises(CircuitError, match=r"top.cir, line 4: .* is not in .*work.* --library"):
        drop(f".include {path}")
    with (
        pytest.warns(NetlistWarning, match="line 4: .lib is ignored"),
        pytest.raises(CircuitError, match="unknown model 'part'"),
    ):
        drop(f".lib {path}")


def test_a_link_that_stays_inside_is_followed():
    write("work/store/parts.lib", model(2))
    Path("work/link.lib").symlink_to("store/parts.lib")
    assert drop(".include link.lib") == 2


def test_a_namesake_of_a_relative_path_is_announced():
    write("work/parts.lib", model(2))
    with pytest.warns(NetlistWarning, match=r"parts.lib is read in place of '../old/parts.lib'"):
        assert drop(".include ../old/parts.lib") == 2


def test_letter_case_is_not_guessed():
    write("work/Parts.lib", model(2))
    write("work/PARTS.lib", model(3))
    if len(list(Path("work").iterdir())) == 1:
        pytest.skip("this file system ignores case")
    assert drop(".include Parts.lib") == 2
    with pytest.raises(CircuitError, match=r"could be PARTS\.lib or Parts\.lib"):
        drop(".include parts.lib")


def test_text_reads_no_file_unless_it_is_given_a_library():
    write("parts.lib", model(2))
    with pytest.raises(CircuitError, match=r"line 4: .* without library="):
        parse_netlist(CIRCUIT + ".include parts.lib", "top.cir")
    assert parse_netlist(CIRCUIT + ".include parts.lib", library=".").run()["v(a)"] == 2
    with pytest.raises(CircuitError, match=r"the library parts\.lib is not a folder"):
        parse_netlist(CIRCUIT, library="parts.lib")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_an_included_file_has_no_title_no_end_and_its_own_encoding(encoding):
    write("work/load.inc", "R1 b 0 2µ\r\n.end\r\nR2 b 0 2µ", encoding)
    assert drop("R3 a b 1u\n.include load.inc\n" + model(5)) == 2e-6


def test_sections():
    write(
        "work/corners.lib",
        "R9 a 0 1m\n.lib shared\n.model part D(Ron=0 Vfwd={drop})\n.endl\n"
        ".LIB slow\n.param drop=3\n.lib 'corners.lib' shared\n.ENDL slow\n"
        ".lib fast\n.param drop=2\n.lib corners.lib shared\n.endl\n",
    )
    assert drop(".lib corners.lib FAST") == 2
    assert drop('.lib "corners.lib" slow') == 3
    with pytest.warns(NetlistWarning, match="no section 'hot'; it has shared, slow, fast"):
        assert drop(".lib corners.lib hot\n" + model(1)) == 1


def test_what_a_library_offers_matters_only_if_it_is_used():
    write(
        "work/maker.lib",
        f"{model(2)}.model twice D\n.model twice D(N=2)\n.model bad D(Is)\n.param drop=9\n"
        ".subckt fet d g s\nM1 d g s s n\n.ends\n.subckt odd a\n.if (1)\n.ends\n.lib maker.lib\n",
    )
    assert drop(".lib maker.lib") == drop(".include maker.lib").expected == 2
    assert drop(".param drop=4\n.lib maker.lib\n" + model("{drop}")) == 4
    with pytest.raises(CircuitError, match=r"maker\.lib, line 10: the directive '\.if'"):
        drop(".lib maker.lib\nX1 a odd")
    with pytest.raises(CircuitError, match=r"maker\.lib, line 7: m1: unsupported device"):
        drop(".lib maker.lib\nX1 a a 0 fet")


def test_the_first_of_two_included_definitions_counts():
    write("work/one.lib", model(2))
    write("work/two.lib", model(3))
    assert drop(".include one.lib\n.include one.lib") == 2
    with pytest.warns(NetlistWarning, match=r"two.lib, line 1: model part .* line 1 of .*one.lib"):
        assert drop(".include one.lib\n.include two.lib") == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("R1 a 0 1m", "r1 is ignored: .lib takes definitions only"),
        ("\x01\0\x02abcdef", "not a text"),
    ],
)
def test_a_library_never_breaks_a_netlist_that_is_whole_without_it(content, message):
    write("work/parts.lib", content)
    with pytest.warns(NetlistWarning, match=message):
        assert drop(".lib parts.lib\n" + model(2)) == 2


def test_a_missing_model_says_where_it_may_be():
    with pytest.raises(CircuitError, match=r"line 3: .* \.model .* --library.* in standard\.dio"):
        drop(r".lib C:\LTspice\lib\cmp\standard.dio")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("* a comment\nR1 a 0 oops", r"inner.inc, line 2: r1: bad number"),
        ("I1 a 0 1", r"inner.inc, line 1: i1: .* used on line 2 of work.top.cir"),
        ("\n\nR1 x y 1", r"inner.inc, line 3: nothing connects"),
        (".include none.inc", r"inner.inc, line 1: 'none.inc' is not in"),
        (".include ../outer.inc", r"inner.inc, line 1: .* outer.inc > inner.inc > outer.inc"),
        (".include top.cir", r"inner.inc, line 1: .* top.cir > outer.inc > inner.inc > top.cir"),
    ],
)
def test_errors_give_the_included_file_and_line(content, message):
    write("work/outer.inc", ".include sub/inner.inc")
    write("work/sub/inner.inc", content)
    with pytest.raises(CircuitError, match=f"^work.sub.{message}"):
        drop(model(2) + ".include outer.inc")


@pytest.mark.parametrize(("files", "copies", "what"), [(30, 2, "inclusions"), (60, 1, "levels")])
def test_inclusions_are_limited(files, copies, what):
    for k in range(files):
        write(f"work/{k}.inc", f".include {k + 1}.inc\n" * copies)
    write(f"work/{files}.inc", "")
    with pytest.raises(CircuitError, match=f"too many {what}"):
        drop(".include 0.inc")


@pytest.mark.parametrize("cards", [".include a.inc\n" * 2, ".include a.inc\n.include b.inc"])
def test_the_total_size_is_limited(monkeypatch, cards):
    monkeypatch.setattr(_limits, "FILE_BYTES", 1000)
    write("work/a.inc", model(2) * 20)
    write("work/b.inc", "*" * 600)
    with pytest.raises(CircuitError, match=r"line 5: with .*inc, the netlist is over the limit"):
        drop(cards)


def test_the_command_takes_libraries_and_spares_their_files(capsys):
    write("shelf/parts.lib", model(2))
    write("work/top.cir", CIRCUIT + ".include parts.lib")
    command = ["circuit", "work/top.cir", "--library", "work", "--library", "shelf"]
    assert main(command) == 0
    assert ["v(a)", "2"] in map(str.split, capsys.readouterr().out.splitlines())
    assert main([*command, "--csv", "shelf/parts.lib"]) == 1
    assert "would overwrite a file that the netlist includes" in capsys.readouterr().err
    assert Path("shelf/parts.lib").read_text() == model(2)
