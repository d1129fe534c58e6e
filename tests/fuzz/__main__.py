"""Fuzzes one reader: python -m tests.fuzz TARGET FOLDER [libFuzzer's flags, or inputs to replay]

FOLDER keeps the corpus between runs, and each input that fails.
"""

import argparse
import sys
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["reach"]):
    import reach.networks.agents.saved
    import reach.networks.onnx.reader  # noqa: F401
    from tests.fuzz import targets

WORDS = """
    1e308 -1e308 5e-324 1e999 nan inf 9223372036854775808 1000000 // ** <= == != if else and or not pi
    sin( tan( exp( log( sqrt( abs( min( max( clip( true [[ ]] 1979-05-27 range values names select count
""".split()  # noqa: SIM905


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("target", choices=targets.TARGETS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rest", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    target, corpus = arguments.target, arguments.folder / arguments.target
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(targets.seeds(target)):
        assert targets.feed(target, seed), (
            f"seed {index} is refused, so most of the reader would go unreached"
        )
        (corpus / f"seed-{index}").write_bytes(seed)
    words = arguments.folder / "words.dict"
    words.write_text("".join(f'"{word}"\n' for word in WORDS))

    warnings.simplefilter("error")  # NumPy's warnings would reach the user's terminal.
    flags = [f"-dict={words}", f"-artifact_prefix={corpus}-", "-max_len=32768", "-timeout=20"]
    inputs = [] if any(not item.startswith("-") for item in arguments.rest) else [str(corpus)]
    atheris.Setup(
        [sys.argv[0], *flags, *arguments.rest, *inputs],
        lambda data: targets.feed(target, data),
        custom_mutator=lambda data, size, seed: targets.mutate(data, size, seed, atheris.Mutate),
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main()
