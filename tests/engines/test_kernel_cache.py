from torchsdn.engines.kernels import desk, jit, sort


def test_a_pass_is_compiled_again_when_only_the_layout_of_its_desk_has_changed(monkeypatch):
    before, checksum = jit._stamp(sort.sort), jit._checksum
    monkeypatch.setattr(jit, "_checksum", lambda file: checksum(file) + (file == desk.__file__))
    assert jit._stamp(sort.sort) != before
