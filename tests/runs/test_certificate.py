from dataclasses import dataclass, replace

import msgpack
import pytest

import reach
from reach.checker.verdict import CHECKERS
from reach.errors import InputError, RunFileError
from reach.queries.shortcuts import ATLASES
from reach.runs import envelope
from reach.runs.certificate import KINDS
from reach.runs.format import decode_run, encode_run
from reach.runs.records import field
from reach.service.admission import CLEANERS
from reach.service.scene import SCENES
from tests.runs.test_format import RUN


@dataclass(frozen=True)
class Toy:
    kind = "toy"
    version = envelope.VERSION + 1
    radius: float

    def to_plain(self):
        return vars(self)

    @classmethod
    def from_plain(cls, plain, problem):
        return cls(field(plain, "radius", float))


TOY = replace(RUN, certificate=Toy(0.5))


def test_every_kind_that_is_stored_can_be_checked_queried_drawn_and_uploaded():
    assert KINDS.keys() == CHECKERS.keys() == ATLASES.keys() == SCENES.keys() == CLEANERS.keys()
    assert max(kind.version for kind in KINDS.values()) == envelope.VERSION


@pytest.mark.parametrize(
    ("done", "use"),
    [
        ("saved", lambda folder: TOY.save(folder / "a.run")),
        ("checked", lambda folder: reach.check(TOY)),
        ("read as a grid", lambda folder: TOY.grid),
        ("queried", lambda folder: reach.export(TOY, folder / "a.csv")),
        ("queried", lambda folder: reach.plot("density", TOY, folder / "a.png")),
        ("shown", lambda folder: reach.write_report(TOY, folder / "a.html", "a.run")),
    ],
)
def test_an_unknown_kind_is_refused_by_name(done, use, tmp_path):
    with pytest.raises(InputError, match=f"of the kind 'toy' cannot be {done}.*'cells'"):
        use(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_new_kind_is_found_by_its_tag_and_alone_raises_the_version(monkeypatch):
    with monkeypatch.context() as newer:
        newer.setitem(KINDS, Toy.kind, Toy)
        newer.setattr(envelope, "VERSION", Toy.version)
        data = encode_run(TOY)
        assert decode_run(data).certificate == Toy(0.5)
        assert [msgpack.unpackb(each)["version"] for each in (encode_run(RUN), data)] == [1, Toy.version]
    with pytest.raises(RunFileError, match="newer format"):
        decode_run(data)
    with pytest.raises(RunFileError, match=r"kind: .*expected one of cells"):
        decode_run(envelope.seal(msgpack.unpackb(data)["run"]))
