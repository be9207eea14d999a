"""Importing this adds the device "gpu", which computes on the CPU and is as strict as CUDA.

It refuses ``.numpy()``, a CPU generator, and CPU tensors other than scalars and indices. torch allows one such device
in a process, and no way to remove it.
"""

import contextlib
from functools import partial

import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
_COPIES = {aten._to_copy.default, aten.copy_.default}
_INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}
_FACTORIES = [aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m, aten.linspace.default]
_FACTORIES += [aten.arange.default, aten.arange.start, aten.arange.start_step, aten.triu_indices.default]


class _Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def device(self, _):
        return contextlib.nullcontext()


class Gpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {} if host.is_sparse else {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device="gpu:0", **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _on_the_host(op, *args, **(kwargs or {}))

    def __repr__(self):
        return f"Gpu({self.host})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __deepcopy__(self, memo):
        twin = Gpu(self.host.clone()).requires_grad_(self.requires_grad)
        is_parameter = isinstance(self, torch.nn.Parameter)
        return memo.setdefault(id(self), torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin)

    def tolist(self):
        return self.detach().cpu().tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on the device cannot be seen as a NumPy array")
        return self.detach().cpu().numpy()

    # A sparse tensor is a dense wrapper round a sparse one, which has these methods only.
    def coalesce(self):
        return Gpu(self.host.coalesce())

    def to_dense(self):
        return Gpu(self.host.to_dense()) if self.host.is_sparse else self


def _mapped(function, value):
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, item) for item in value)
    return {key: _mapped(function, item) for key, item in value.items()} if type(value) is dict else function(value)


def _lowered(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.host if isinstance(value, Gpu) else value


def _on_the_host(op, *args, **kwargs):
    given = []
    _mapped(given.append, (args, kwargs))
    indices = args[1] if op in _INDEXING and isinstance(args[0], Gpu) else ()
    strangers = [value for value in given if isinstance(value, torch.Tensor) and not isinstance(value, Gpu)]
    changed = args[0] if op._schema.is_mutable and isinstance(args[0], torch.Tensor) else None
    for stranger in () if op in _COPIES else strangers:
        if stranger is changed or (stranger.ndim and not any(stranger is index for index in indices)):
            raise RuntimeError(f"{op} got tensors on two devices, gpu and cpu")
    if any(type(value) is torch.Generator for value in given):
        raise RuntimeError(f"{op} got a generator of the CPU")
    result = op(*_mapped(_lowered, args), **_mapped(_lowered, kwargs))
    target = kwargs.get("out", changed)
    if target is not None and isinstance(result, torch.Tensor):
        if isinstance(target, Gpu) and (target.shape, target.stride()) != (result.shape, result.stride()):
            with no_dispatch():
                target.set_(target.untyped_storage(), result.storage_offset(), result.shape, result.stride())
        return target
    if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "gpu":
        return result
    return _mapped(lambda value: Gpu(value) if isinstance(value, torch.Tensor) else value, result)


def _sparse(indices, values, *args, make=torch.sparse_coo_tensor, **kwargs):
    if not isinstance(values, Gpu):
        return make(indices, values, *args, **kwargs)
    return Gpu(make(indices.host, values.host, *args, **{**kwargs, "device": "cpu"}))


_setup_privateuseone_for_python_backend("gpu", _Backend())
_library = torch.library.Library("aten", "IMPL")
for _factory in _FACTORIES:
    _library.impl(_factory, partial(_on_the_host, _factory), "PrivateUse1")
# torch.tensor(..., device=) copies without Python's dispatch.
_library.impl(
    "_copy_from", lambda source, target, _=False: _on_the_host(aten.copy_.default, target, source), "PrivateUse1"
)
torch.sparse_coo_tensor = _sparse
# Module.to() cannot give a parameter another class in any other way.
torch.__future__.set_swap_module_params_on_conversion(True)
# Autograd's thread for a device needs streams.
torch.autograd.set_multithreading_enabled(False)
