"""Tensors that are lent to the threads of torch.distributed.

gloo's thread lets go of a tensor some time after the collective has returned. If that leaves Python as the only owner,
the thread takes the GIL, and if Python is shutting down by then, the process aborts. So a view stays on as a second
owner, until a later loan finds that the thread has let go.
"""

from torch import Tensor

from torchsdn._torch_private import owners_of

_loans: dict[int, tuple[Tensor, Tensor]] = {}


def lend(*tensors: Tensor) -> None:
    """Call before a collective, with all of its tensors. None may be a view itself."""
    for key, (tensor, _) in list(_loans.items()):
        if owners_of(tensor) <= 2:
            _loans.pop(key, None)
    _loans.update({id(tensor): (tensor, tensor.view_as(tensor)) for tensor in tensors})
