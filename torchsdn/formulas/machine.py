"""From LLVM's text to an address that can be called, through a cache on disk."""

import hashlib
import os
import stat
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

_lock = threading.Lock()
_addresses: dict[str, int] = {}


@cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def has_mask_registers() -> bool:
    """Without them, a truth for each lane takes a whole vector register, and there are fewer and shorter ones."""
    return "+avx512vl" in _processor()[2].split(",")


def _target() -> Any:
    triple, cpu, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, codemodel="jitdefault", jit=True)


@cache
def _loader() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())


def address_of(text: str) -> int:
    name = "sdn_" + hashlib.sha256(repr((text, _processor(), llvm.llvm_version_info)).encode()).hexdigest()[:40]
    with _lock:
        if name not in _addresses:
            folder = _folder()
            if (code := folder and _stored(folder / name)) is None:
                code = _compiled(text.replace("@kernel(", f"@{name}("))
                if folder is not None:
                    _store(folder / name, code)
            _loader().add_object_file(llvm.ObjectFileRef.from_data(code))
            _loader().finalize_object()
            _addresses[name] = _loader().get_function_address(name)
    return _addresses[name]


def _compiled(text: str) -> bytes:
    module, target = llvm.parse_assembly(text), _target()
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    # The text is vectorised and hoisted already, so little of LLVM's pipeline is needed.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(2)))
    return target.emit_object(module)


def _folder() -> Path | None:
    """The cache holds code that will be run, so a folder that anyone else could write is not used."""
    try:
        named = os.environ.get("TORCHSDN_CACHE")
        folder = Path(named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchsdn")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    others_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not others_write)


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _stored(path: Path) -> bytes | None:
    with suppress(OSError), path.open("rb") as file:
        digest, code = file.read(32), file.read()
        if _is_private(os.fstat(file.fileno())) and digest == _digest(path, code):
            return code
    return None


def _store(path: Path, code: bytes) -> None:
    """Processes that race write the same bytes, each whole or not at all."""
    with suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        whole = Path(scratch, path.name)
        whole.touch(0o600)
        whole.write_bytes(_digest(path, code) + code)
        whole.replace(path)
