"""A subclass may replace any formula, so it inherits no capability that rests on one."""

import pytest

import torchsdn as sdn


def subclass(kind):
    return type(f"Own{kind.__name__}", (kind,), {})


def model(**parts):
    return sdn.Lagrangian([0.5, 0.6, 2.0], sdn.Distance(0.3), **parts)


@pytest.mark.parametrize(
    ("kind", "arguments", "able"),
    [
        (sdn.Distance, [0.3], lambda part: part.ball_radius()),
        (sdn.Averaging, [sdn.Distance(0.3)], lambda part: part.ball_radius()),
        (sdn.Aligned, [], lambda part: part.sharp),
        (sdn.Fixed, [], lambda part: part.links_all),
        (sdn.Stubborn, [[0]], lambda variant: variant.keeps_the_mean),
        (sdn.Noise, [0.0], lambda variant: variant.keeps_the_mean),
    ],
)
def test_parts_and_variants(kind, arguments, able):
    assert able(kind(*arguments))
    assert not able(subclass(kind)(*arguments))


@pytest.mark.parametrize(
    ("kind", "capabilities"),
    [
        (sdn.optim.BCD, {"is_weighted_mean", "is_plain_mean", "is_smooth"}),
        (sdn.optim.QuasiNewton, {"is_plain_mean", "is_smooth"}),
        (sdn.optim.MirrorDescent, {"is_smooth"}),
        (sdn.optim.Subgradient, set()),
    ],
)
def test_methods(kind, capabilities):
    def of(method):
        names = ["is_weighted_mean", "is_plain_mean", "is_smooth"]
        return {name for name in names if getattr(method, name)(method.param_groups[0])}

    assert of(kind(model())) == capabilities
    assert of(subclass(kind)(model())) == set()


def test_a_subclass_of_a_stored_dual_still_stores():
    own = model(dual=subclass(sdn.Continuous)(0.5))
    assert own.dual.stored.mu.tolist() == [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
