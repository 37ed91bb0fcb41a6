import numpy
import pydantic
import pytest

from ractor_core import IsolationError, Ractor, is_shareable, make_shareable
from tests.ractor_core.support import copied


def test_a_frozen_model_is_as_shareable_as_its_fields():
    class Loose(pydantic.BaseModel):
        value: object

    class Frozen(Loose, frozen=True, extra="allow"):
        pass

    class Secretive(Frozen):
        _count: int = 0

    model = Frozen(value=Frozen(value=(1, 2)), more="x")
    assert Ractor(lambda: model.value.value).value(30) == (1, 2)
    for other in (Loose(value=1), Frozen(value=[]), Frozen(value=1, more=[]), Secretive(value=1)):
        assert not is_shareable(other)
    frozen = make_shareable(Frozen(value=[1]))
    assert is_shareable(frozen)
    assert frozen.model_copy(update={"more": 2}).model_dump() == {"value": [1], "more": 2}


@pytest.mark.parametrize(
    "array",
    [
        numpy.arange(6).reshape(2, 3).T,
        numpy.arange(9.0)[::2],
        numpy.array(["2020-01-02"], "datetime64[D]"),
        numpy.zeros((0, 2)),
        numpy.array(5),
    ],
)
def test_an_array_is_frozen_for_good(array):
    frozen = make_shareable({"table": array})["table"]
    assert (is_shareable(array), array.flags.writeable) == (False, True)
    for each in (frozen, frozen[...], copied(frozen)):
        assert is_shareable(each)
        numpy.testing.assert_array_equal(each, array, strict=True)
        with pytest.raises(ValueError, match="WRITEABLE"):
            each.flags.writeable = True


def test_an_array_that_could_still_change_is_not_shareable():
    view = numpy.arange(3)[:]
    view.flags.writeable = False
    assert not is_shareable(view)
    with pytest.raises(IsolationError, match="dtype object"):
        make_shareable(numpy.array([[], None], dtype=object))
