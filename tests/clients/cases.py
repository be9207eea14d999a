"""python cases.py FOLDER. Imports are paid for once. Each group of cases is forked before any kernel is loaded."""

import gc
import logging
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import partial

import numpy as np
import plain
import pytest
import torch
import torch.distributed as dist
from apart import report
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchsdn as sdn
from torchsdn.optim import BCD, MirrorDescent, QuasiNewton, SaddleFlow, Subgradient


def points(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).random(shape))


def hk(n=20):
    return sdn.Lagrangian(points(n), sdn.Distance(0.3))


def assert_hk(state, steps):
    np.testing.assert_allclose(state.detach(), plain.trajectory(lambda x: plain.hk(x, 0.3), points(20), steps)[-1])


def descend(loss, optimizer, steps=3, graph=False):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward(create_graph=graph)
        return value

    for _ in range(steps):
        optimizer.step(closure)


def in_children(*functions):
    children = [multiprocessing.get_context("fork").Process(target=function) for function in functions]
    for child in children:
        child.start()
    for child in children:
        child.join(300)
        child.kill()
    return [child.exitcode for child in children]


# torch.compile. The backend that generates no code spares a C++ compiler's time; tracing is the same.
compiled = partial(torch.compile, backend="eager")


def a_compiled_model_and_step():
    model = compiled(hk())
    optimizer = BCD(model)
    step = compiled(optimizer.step)
    for _ in range(2):
        optimizer.zero_grad()
        model().backward()
        step()
    assert_hk(model.x, 2)


def a_compiled_model_in_the_librarys_functions():
    model = compiled(hk())
    assert_hk(sdn.rollout(model, BCD([{"params": model}]), 2)[-1], 2)
    result = sdn.simulate(model, BCD(model), 2)
    assert_hk(result.x, 2)
    assert result.certificate.verdict == "holds"
    torch.compiler.reset()
    with pytest.raises(torch._dynamo.exc.Unsupported):
        compiled(hk(), fullgraph=True)()


def a_compiled_training_step():
    def train(wrap):
        model, scale = sdn.Lagrangian(None, lambda a, b: (a - b).cosh() - 1.1), nn.Parameter(points(9))
        optimizer = MirrorDescent([scale], line_search=True)

        def loss():
            z = 2 * scale.sin()
            return model(z) + sdn.rollout(model, BCD([scale], m=2), 1, z).sum()

        wrap(descend)(loss, optimizer, 2)
        return scale

    torch.testing.assert_close(train(compiled), train(lambda function: function))


# Threads.
def calls_on_threads(models):
    inputs = [points(2000 - seed % 2, seed=seed) for seed in range(len(models))]

    def work(model, z):
        own = z.clone().requires_grad_()
        (value := model(own)).backward()
        return value.detach(), own.grad, model().detach()

    with ThreadPoolExecutor(len(models)) as pool:
        found = list(pool.map(lambda model, z: [work(model, z) for _ in range(40)], models, inputs))
    for model, z, results in zip(models, inputs, found, strict=True):
        torch.testing.assert_close(results, [work(model, z)] * 40, rtol=0, atol=0)


def one_model_on_two_threads():
    calls_on_threads([hk(2000)] * 2)


def two_runs_on_two_threads():
    def run(seed):
        model = sdn.Lagrangian(points(100_000, seed=seed), sdn.Distance(0.01))
        return sdn.simulate(model, BCD(model), 8).x

    with ThreadPoolExecutor(2) as pool:
        torch.testing.assert_close(list(pool.map(run, range(2))), [run(0), run(1)], rtol=0, atol=0)


def a_step_on_two_threads():
    # Enough pairs for the kernel to use its threads, and too few numbers for torch to use its own.
    model = sdn.Lagrangian(points(1000, 2), sdn.Distance(0.1), engine="dense")
    assert sdn.simulate(model, BCD(model), 1).certificate.verdict == "holds"


def a_fork_before_the_first_kernel():
    # This starts torch's pool of threads, which a child inherits without its threads.
    torch.ones(2**20).exp()
    assert "numba" not in sys.modules
    assert in_children(a_step_on_two_threads) == [0]


def a_fork_after_the_kernels():
    a_step_on_two_threads()
    assert in_children(a_step_on_two_threads) == [0]


# Lightning and accelerate.
SEARCHING = {
    "line search": lambda params: MirrorDescent(params, 8, "euclidean", line_search=True),
    "target": lambda params: Subgradient(params, target=0),
    "flow": lambda params: SaddleFlow(params, 0.1),
}


class Regression(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(points(3))
        self.pairs = sdn.Lagrangian(None, sdn.Distance(0), dual=sdn.Fixed())

    def forward(self, batch):
        return (batch @ self.weight - 1).square().mean() + self.pairs(batch @ self.weight) / 100


def batch(number):
    """Their scales differ, so that each alone would take another number of halvings."""
    return points(6, 3, seed=number) * (1 + 3 * number)


def trained_by_hand(method, batches, steps):
    model = Regression()
    descend(lambda: sum(map(model, batches)) / len(batches), method(model.parameters()), steps)
    return model.weight


def trained_by_lightning(method, batches, model=None, resume=None, **options):
    import lightning

    class Module(lightning.LightningModule):
        def training_step(self, batch):
            return self.model() if isinstance(self.model, sdn.Lagrangian) else self.model(batch)

        def configure_optimizers(self):
            return method(self.parameters())

    module = Module()
    module.model = model or Regression()
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(
        accelerator="cpu", use_distributed_sampler=False, **{"max_epochs": 3, **quiet, **options}
    )
    trainer.fit(module, torch.utils.data.DataLoader(batches, batch_size=None), ckpt_path=resume)
    if "max_epochs" in options:
        trainer.save_checkpoint("last.ckpt")
    return next(module.parameters())


def lightning_takes_the_steps_of_a_plain_loop():
    for method in SEARCHING.values():
        torch.testing.assert_close(trained_by_lightning(method, [batch(0)]), trained_by_hand(method, [batch(0)], 3))


def models_and_methods():
    for method in (BCD, partial(MirrorDescent, lr=0.1), Subgradient, QuasiNewton, SaddleFlow, sdn.optim.Gossip):
        dual = sdn.Augmented(1.0) if method is SaddleFlow else None
        make = partial(sdn.Lagrangian, 1 + points(20), sdn.Distance(0.3), dual=dual)
        yield make, method, sdn.simulate(model := make(), method(model), 3, stop_early=False).x


def lightning_resumes_every_method_on_a_lagrangian():
    for make, method, expected in models_and_methods():
        trained_by_lightning(method, [batch(0)], make(), max_epochs=1)
        torch.testing.assert_close(trained_by_lightning(method, [batch(0)], make(), "last.ckpt").detach(), expected)


def lightning_accumulates_for_a_fixed_step():
    method, batches = partial(BCD, lr=0.01), [batch(0), batch(1)]
    found = trained_by_lightning(method, batches, accumulate_grad_batches=2)
    torch.testing.assert_close(found, trained_by_hand(method, batches, 3))


def lightning_cannot_accumulate_for_a_search():
    for method in SEARCHING.values():
        with pytest.raises(ValueError, match="accumulate_grad_batches=1"):
            trained_by_lightning(method, [batch(0), batch(1)], model := Regression(), accumulate_grad_batches=2)
        assert torch.equal(model.weight, points(3))


def simulate_takes_what_fabric_has_wrapped():
    from lightning import Fabric

    model, optimizer = Fabric(accelerator="cpu").setup(own := hk(), BCD(own))
    result = sdn.simulate(model, optimizer, 2)
    assert_hk(result.x, 2)
    assert result.certificate.verdict == "holds"


def simulate_takes_what_accelerate_has_wrapped():
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True)
    optimizer = BCD(model := hk())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: float(step < 2))
    model, optimizer, scheduler = accelerator.prepare(model, optimizer, scheduler)
    assert type(optimizer).__name__ == "AcceleratedOptimizer"
    assert_hk(sdn.rollout(model, optimizer, 2)[-1], 2)
    result = sdn.simulate(model, optimizer, 5, scheduler=scheduler)
    assert_hk(result.x, 2)
    assert result.certificate.verdict == "holds"
    model, stock = accelerator.prepare(own := hk(), torch.optim.SGD(own.parameters(), 0.01))
    assert sdn.simulate(model, stock, 2).steps == 2


def accelerate_takes_the_steps_of_a_plain_loop():
    from accelerate import Accelerator

    for method in SEARCHING.values():
        model, optimizer = Accelerator(cpu=True).prepare(own := Regression(), method(own.parameters()))
        descend(partial(model, batch(0)), optimizer)
        assert torch.equal(model.weight, trained_by_hand(method, [batch(0)], 3))
    for make, method, expected in models_and_methods():
        descend(*Accelerator(cpu=True).prepare(own := make(), method(own)))
        torch.testing.assert_close(own.x.detach(), expected)


def accelerate_cannot_accumulate_for_a_search():
    from accelerate import Accelerator

    for method in SEARCHING.values():
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        model, optimizer = accelerator.prepare(own := Regression(), method(own.parameters()))
        with pytest.raises(ValueError, match="gradient_accumulation_steps=1"):
            descend(partial(model, batch(0)), optimizer)
        assert torch.equal(own.weight, points(3))


# Two ranks, each with a batch of its own.
def replicas_step_as_one_process_would(method):
    model = DistributedDataParallel(Regression())
    gc.freeze()
    descend(partial(model, batch(dist.get_rank())), method(model.parameters()))
    both = [points(3), points(3)]
    dist.all_gather(both, model.module.weight.detach())
    assert torch.equal(*both)
    torch.testing.assert_close(both[0], trained_by_hand(method, [batch(0), batch(1)], 3))


def replicas_search_together():
    replicas_step_as_one_process_would(SEARCHING["line search"])


def replicas_share_a_target():
    replicas_step_as_one_process_would(SEARCHING["target"])


def replicas_cannot_share_their_curvature():
    model = DistributedDataParallel(Regression())
    with pytest.raises(ValueError, match="second derivatives"):
        descend(partial(model, batch(dist.get_rank())), QuasiNewton(model.parameters()), graph=True)
    assert torch.equal(model.module.weight, points(3))


def replicas_of_a_lagrangian_take_its_step():
    model = DistributedDataParallel(hk())
    descend(model, BCD(model), 2)
    assert_hk(model.module.x, 2)


def replicas_with_edges_of_their_own_stay_equal():
    edges = [([0, 0, 0], [1, 2, 3]), ([3, 4], [4, 5])]
    whole = sdn.Graph([0, 0, 0, 3, 4], [1, 2, 3, 4, 5], weight=0.5)
    for method in (BCD, QuasiNewton, partial(QuasiNewton, lr=9, line_search=True)):
        own, alone = (
            sdn.Lagrangian(points(6), sdn.Distance(0), dual=sdn.Fixed(), graph=graph)
            for graph in (sdn.Graph(*edges[dist.get_rank()]), whole)
        )
        descend(DistributedDataParallel(own), method(own))
        descend(alone, method(alone))
        torch.testing.assert_close(own.x, alone.x)


def ranks_without_replicas_do_not_wait_for_each_other():
    unrelated, model = DistributedDataParallel(Regression()), Regression()
    descend(partial(model, batch(0)), SEARCHING["line search"](model.parameters()), 2 * dist.get_rank())
    assert torch.equal(model.weight, unrelated.module.weight) == (dist.get_rank() == 0)
    dist.barrier()


def replicas_search_together_under_lightning():
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from lightning.pytorch.strategies import DDPStrategy

    method, strategy = SEARCHING["line search"], DDPStrategy(cluster_environment=LightningEnvironment())
    found = trained_by_lightning(method, [batch(dist.get_rank())], devices=2, strategy=strategy)
    torch.testing.assert_close(found, trained_by_hand(method, [batch(0), batch(1)], 3))


ALONE = [
    a_compiled_model_and_step,
    a_compiled_model_in_the_librarys_functions,
    a_compiled_training_step,
    lightning_takes_the_steps_of_a_plain_loop,
    lightning_resumes_every_method_on_a_lagrangian,
    lightning_accumulates_for_a_fixed_step,
    lightning_cannot_accumulate_for_a_search,
    simulate_takes_what_fabric_has_wrapped,
    simulate_takes_what_accelerate_has_wrapped,
    accelerate_takes_the_steps_of_a_plain_loop,
    accelerate_cannot_accumulate_for_a_search,
]
THREADED = [one_model_on_two_threads, two_runs_on_two_threads, a_fork_after_the_kernels]
FORKED = [a_fork_before_the_first_kernel]
RANKED = [
    replicas_search_together,
    replicas_share_a_target,
    replicas_cannot_share_their_curvature,
    replicas_of_a_lagrangian_take_its_step,
    replicas_with_edges_of_their_own_stay_equal,
    ranks_without_replicas_do_not_wait_for_each_other,
    replicas_search_together_under_lightning,
]
NAMES = [case.__name__ for case in ALONE + THREADED + FORKED] + [
    f"{case.__name__} {rank}" for case in RANKED for rank in (0, 1)
]


def run(cases, suffix=""):
    for case in cases:
        report(case.__name__ + suffix, case)


def threaded(cases, layer):
    os.environ.update(NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2")
    torch.set_num_threads(2)
    run(cases)


def ranked(rank):
    # With these set, Lightning neither starts processes nor looks for a port. The store is a file.
    os.environ.update(LOCAL_RANK=str(rank), MASTER_PORT="0")
    dist.init_process_group("gloo", f"file://{sys.argv[1]}/store", timedelta(seconds=120), 2, rank)
    run(RANKED, f" {rank}")


def refuse_the_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        print("reached for the network:", event, arguments, flush=True)
        os._exit(1)


if __name__ == "__main__":
    sys.addaudithook(refuse_the_network)
    import lightning  # noqa: F401
    import torch._dynamo

    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    # Otherwise each child's collector would copy the whole heap.
    gc.freeze()
    in_children(partial(run, ALONE))
    in_children(partial(ranked, 0), partial(ranked, 1))
    in_children(partial(threaded, FORKED, "default"))
    # The library runs a forked process's kernels on one thread, so the threads need the first process.
    threaded(THREADED, "workqueue")
