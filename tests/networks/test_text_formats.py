import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reach.errors import NetworkError
from reach.networks import parse_network
from tests.networks.samples import NNET, YAML, exactly, fractions


def parse(text, encoding="utf-8"):
    return parse_network(text.encode(encoding), "net")


def with_header(*lines):
    return "\n".join([*lines, *NNET.splitlines()[8:]])


@pytest.mark.parametrize("point", [(0.3, 0.01), (-7.0, 1.0), (9.0, -1.0)])
def test_nnet_is_exactly_the_files_function(point):
    x, y = fractions([min(max(point[0], -1.5), 2.5), min(max(point[1], -0.07), 0.07)])
    seen = [(x - Fraction(0.1)) / Fraction(0.7), y / Fraction(0.14)]
    a, b = fractions([[0.3, -1.25], [1e-05, 2.5]]) @ seen + fractions([0.5, -0.25])
    raw = max(a, 0) * Fraction(3, 2) - 2 * max(b, 0) + Fraction(1, 8)
    assert exactly(parse(NNET), point) == [raw * Fraction(1.1) + Fraction(-3.3)]


def test_yaml_is_the_files_function():
    a, b = (1 / (1 + math.exp(-value)) for value in (0.3 - 2.5 + 0.5, 1e-05 + 5 - 0.25))
    assert parse(YAML).evaluate([1, 2]) == pytest.approx([1.5 * a - 2 * b + 0.125], rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        NNET.partition("\n")[2],
        NNET.replace(",\n", "\n").rstrip(),
        NNET.replace(",", " , "),
        NNET.replace(",", ";"),
        NNET.replace(",", "\t"),
        NNET.replace(",", "\xa0"),
        NNET.replace("-", "\N{MINUS SIGN}").replace("e\N{MINUS SIGN}", "E-"),
        NNET.replace(",\n", ",,,\n,,,\n"),
        NNET.replace("2,2,1,2,", "2"),
        NNET.replace("\n2,2,1,\n", "\n2,2,1,1\n"),
        NNET.replace("\n0,\n", "\nThis line extraneous\n"),
        NNET.replace("0.07,\n", "0.07,5.0\n").replace("0.0,-3.3", "0.0,9,-3.3").replace("0.14,", "0.14,9,"),
        NNET.replace("0.5,\n", "0.5, // a bias\n// more\n") + "\x1a",
    ],
    ids=range(13),
)
def test_nnet_dialects(text):
    assert parse(text).digest == parse(NNET).digest


@pytest.mark.parametrize(
    "lines", [("0", "0", "0", "0"), ("0,0", "0,0", "0,0", "0,0"), ("-inf,-inf", "inf,inf", "0,0", "1,1")]
)
def test_nnet_without_normalisation(lines):
    network = parse(with_header("2", "2,2,1", "0", *lines))
    assert (len(network.layers), network.evaluate([10, 0]).tolist()) == (2, [3.5 * 1.5 + 0.125])


@pytest.mark.parametrize("text", [NNET, YAML], ids=["nnet", "yaml"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r", " \n\n"])
def test_text_as_people_save_it(text, encoding, ending):
    assert parse(text.replace("Two", "Côte").replace("\n", ending), encoding).digest == parse(text).digest


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NNET.replace("-1.25", "nan"), "line 9: 'nan' is NaN, in the weights of layer 1"),
        (NNET.replace("-1.25", "1e999"), "line 9: '1e999' is infinite"),
        (NNET.replace("-1.25", "1_0"), "line 9: '1_0' is not a number"),
        (NNET.replace("0.3,", "0.3,,"), "line 9: a number is missing"),
        (NNET.replace("0.3,", ""), "line 9: expected 2 numbers .* found 1"),
        (NNET.replace(".", ","), "line 5: .*decimal comma"),
        (NNET.replace(",", ";").replace(".", ","), "line 5: .*decimal comma"),
        (NNET.replace(",", " ").replace(".", ","), "line 5: .*decimal comma"),
        (NNET.replace("0.125", "0,125"), "line 14: .*decimal comma"),
        (NNET.replace("0.3,", "0,3,"), "line 9: .*decimal comma"),
        (NNET.replace("0.1,", "0,1,"), "line 8: there are 4 means but 3 ranges"),
        (NNET + "1,\n", "line 15: the file goes on"),
        (NNET.replace("2,2,1,2,", "2,3,1,2,"), "line 3: .*2 inputs, but the line of counts says 3"),
        (NNET.replace("2,2,1,2,", "2.5,"), "line 2: .*whole numbers"),
        (NNET.replace("2,2,1,2,", "0,"), "line 2: .*no layers"),
        (NNET.replace("2,2,1,2,", "7,"), "line 3: 7 layers must have 8 sizes"),
        (NNET.replace("2,2,1,2,", "99999999,"), "line 2: .*limit of 256"),
        (NNET.replace("\n2,2,1,\n", "\n2,999999999,1,\n"), "line 3: .*limit of 2048"),
        ("9\n" + "2000," * 10, "line 2: .*more weights than the limit"),
        ("1," * 100_000, "line 1: .*longer than the limit"),
        (NNET.replace("2.5,0.07", "-2.5,0.07"), "line 6: .*below its minimum"),
        (NNET.replace("0.7,", "0.0,"), "line 8: a range is zero"),
        (NNET.replace("0.7,0.14,1.1", "0"), "line 8: the ranges are all zero, but the means are not"),
        (YAML.replace("Sigmoid", "Swish"), "line 3: the activation 'Swish'"),
        (YAML.replace("offsets", "offset"), "line 5: .*Did you mean 'offsets'"),
        (YAML.replace("  2: Linear\n", ""), "'2' is missing from 'activations'"),
        (YAML.replace("2: Linear", "1: Linear"), "line 4: the key '1' is given twice"),
        (YAML.replace("0.125", ".nan"), "line 8: .*NaN"),
        (YAML.replace("0.125", "0,125"), "line 8: '0,125' has a decimal comma"),
        (YAML.replace("0.5", "0,5"), "line 6: .*decimal comma"),
        (YAML.replace("1e-05, ", ""), "line 12: .*must have 2 numbers, not 1"),
        (YAML.replace("0.125", "!!python/object/apply:int [1]"), "line 8: YAML aliases and tags"),
        (YAML.replace("0.5, -0.25", "&a 0.5, *a"), "line 6: YAML aliases and tags"),
        (YAML.replace("-0.25]", "-0.25"), "not valid YAML"),
        (YAML.replace("  1: Sig", "\t1: Sig"), "line 3: .*at a tab"),
        (YAML + "---\n" + YAML, "2 YAML documents"),
        ("weights: " + "[" * 100_000, "nest"),
        ("weights: [[[[[1]]]]]", "nested too deeply"),
        (YAML + "#" * 2**22, "limit of 4 MiB"),
    ],
    ids=lambda value: value[-40:].replace("\n", " "),
)
def test_faults_are_named_with_their_line(text, message):
    with pytest.raises(NetworkError, match=f"^net: .*{message}") as caught:
        parse(text)
    assert caught.value.remedy


@pytest.mark.parametrize("text", [NNET, YAML], ids=["nnet", "yaml"])
def test_a_file_cut_before_its_last_number_is_refused(text):
    for length in range(text.rindex("0.125" if text is NNET else "-2.0")):
        with pytest.raises(NetworkError):
            parse(text[:length])


PIECES = st.text(max_size=3) | st.sampled_from(
    [*'\n,;.-0\0"[]{}:&*? ', "//", "nan", "inf", "1e400", "1e-400", "2048", "9" * 30, "0\n", "- ", "%", "!"]
)


@settings(max_examples=600)
@given(
    st.sampled_from([NNET, YAML]),
    st.lists(st.tuples(st.integers(0, 180), st.integers(0, 8), PIECES), max_size=4),
)
def test_edited_text_gives_a_network_or_our_error(text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    try:
        network = parse(text)
    except NetworkError as error:
        assert error.file == "net" and error.remedy
    else:
        assert network.evaluate([0] * network.input_size).shape == (network.output_size,)


def test_yaml_pasted_from_a_web_page():
    assert parse(YAML.replace(" ", "\xa0")).digest == parse(YAML).digest


def two_outputs(limits, means, ranges):
    layer = "1,0\n0,1\n0\n0\n"
    ends = ",".join(["-10"] * limits), ",".join(["10"] * limits)
    return parse_network("\n".join(["2,2,2,2", "2,2,2", "0", *ends, means, ranges, layer * 2]).encode(), "n")


def test_a_mean_and_a_range_for_each_output_are_read_so_with_a_note():
    network = two_outputs(2, "0,0,100,-1", "1,1,30,0.3")
    assert network.evaluate([0.5, 0.5]) == pytest.approx([115, -0.85])
    assert "for each output" in network.notes[0]
    assert two_outputs(2, "0", "1,1,30,0.5").evaluate([1, 1]).tolist() == [30, 0.5]
    with pytest.raises(NetworkError, match="a range is zero"):
        two_outputs(2, "0,0,100,-1", "1,1,0,0.3")


def test_the_scaling_of_a_spare_input_is_not_taken_for_an_output():
    network = two_outputs(3, "0,0,100,-1", "1,1,30,0.5")
    assert (network.evaluate([1, 1]).tolist(), network.notes) == ([-0.5, -0.5], ())
