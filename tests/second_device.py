"""A device that is not the CPU, for machines without one. Import it first, in a process of its own.

Its tensors point into host memory, and each operation runs on the CPU after the checks that CUDA
would make. `refusals` lists the operations that failed them, since a caller may catch the error.
It models neither CUDA's rounding, nor its memory, nor its speed.
"""

import traceback

import torch
from linear_operator.operators import interpolated_linear_operator
from torch.utils import backend_registration

aten = torch.ops.aten
ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
ONLY_METADATA = {"as_strided", "view", "_reshape_alias", "unfold", "set_", "is_set_to"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot"}
# CUDA has no deterministic form of these, or adds their floats in no fixed order.
UNORDERED = {"median", "nanmedian", "cumsum", "index_add", "index_add_", "scatter_add"}
# Batched triangular solves are reported to be wrong beyond this.
MAX_COLUMNS = 524_280
refusals = []
# The size of each tensor that was copied to the host, with the file that asked for it.
transfers = []


class Backend(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        """Its random numbers are the host's."""

    def get_amp_supported_dtype(self):
        return []


backend_registration._setup_privateuseone_for_python_backend("second", backend_module=Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE, HOST = torch.device("second", 0), torch.device("cpu")


def host_view(tensor):
    memory = getattr(tensor.untyped_storage(), "memory", None)
    view = torch.empty(tensor.shape if memory is None else 0, dtype=tensor.dtype, device=HOST)
    if memory is not None:
        view.set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())
    return view


def device_view(source, target=None):
    memory = source.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, len(memory))
    storage.memory = memory
    target = torch._C._acc.create_empty_tensor((0,), source.dtype) if target is None else target
    layout = (source.storage_offset(), source.shape, source.stride())
    aten.set_.source_Storage_storage_offset.redispatch(ON_CPU, target, storage, *layout)
    return target


def mapped(function, value):
    """An operation's values nest only in lists and tuples. Torch's pytrees are far slower."""
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)([mapped(function, x) for x in value])
    return function(value)


def objection(name, args, on_host):
    """Why CUDA would refuse this call, or None."""
    exempt = args[1] if name in INDEXING and not args[0].is_cpu else ()
    if any(x.dim() and not any(x is index for index in exempt) for x in on_host):
        return "mixes devices"
    if name in PRODUCTS and not args[0].is_floating_point():
        return "multiplies integers"
    if name == "linalg_solve_triangular" and args[1].shape[-1] > MAX_COLUMNS:
        return "has too many right-hand sides"
    is_refused = name in UNORDERED and torch.are_deterministic_algorithms_enabled()
    if is_refused and len(args) > 1 and args[0].is_floating_point():
        return "is not deterministic"
    return None


def through_host(op, name):
    is_mutable = op._schema.is_mutable

    def run(*args, **kwargs):
        originals, on_host = {}, []

        def down(x):
            if not isinstance(x, torch.Tensor):
                return HOST if isinstance(x, torch.device) else x
            if x.is_cpu:
                on_host.append(x)
                return x
            view = host_view(x)
            originals[id(view)] = x, view
            return view

        def up(x):
            if not isinstance(x, torch.Tensor):
                return x
            if is_mutable and id(x) in originals:  # it may have been resized
                original = originals[id(x)][0]
                is_same = (original.shape, original.stride()) == (x.shape, x.stride())
                return (
                    original
                    if is_same and original.data_ptr() == x.data_ptr()
                    else device_view(x, original)
                )
            return device_view(x)

        given, args = args, mapped(down, args)
        kwargs = {key: mapped(down, value) for key, value in kwargs.items()}
        if reason := objection(name, given, on_host):
            refusals.append(f"{op} {reason}")
            raise RuntimeError(refusals[-1])
        try:
            result = op(*args, **kwargs)
        except (IndexError, RuntimeError) as error:
            if "out of" in str(error):
                refusals.append(f"{op} has a wrong index, which ends a CUDA process")
            if "Expected a value of type 'Tensor'" not in str(error):
                raise
            result = op.overloadpacket(*args, **kwargs)  # a number arrived in place of a tensor
        return mapped(up, result)

    return run


def copy(source, target, non_blocking=False):
    if target.is_cpu and not source.is_cpu:
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(None))
        transfers.append((source.numel(), next((x for x in files if "botorch_epal" in x), "")))
    plain = [
        x if not isinstance(x, torch.Tensor) or x.is_cpu else host_view(x) for x in (target, source)
    ]
    plain[0].copy_(plain[1])
    return target


library = torch.library.Library("aten", "IMPL")
library.impl("_copy_from", copy, "PrivateUse1")
for qualified in torch._C._dispatch_get_all_op_names():
    name, _, overload = qualified.removeprefix("aten::").partition(".")
    if "::" in name or name == "native_channel_shuffle":
        continue
    if torch._C._dispatch_has_kernel_for_dispatch_key(qualified, "CPU"):
        op = getattr(getattr(aten, name), overload or "default")
        kernel = through_host(op, name)
        if name in ONLY_METADATA:
            kernel = lambda *args, op=op, **kwargs: op.redispatch(ON_CPU, *args, **kwargs)  # noqa: E731
        library.impl(op, kernel, "PrivateUse1")


def clone_storage(storage, plain=torch.UntypedStorage.clone):
    """The device has no allocator, which `deepcopy` would ask for."""
    if storage.device.type != DEVICE.type:
        return plain(storage)
    return device_view(
        torch.empty(0, dtype=torch.uint8).set_(plain(storage.memory))
    ).untyped_storage()


def sparse_product(indices, values, rhs, size, plain=interpolated_linear_operator.left_t_interp):
    """The device has no sparse tensors, which a `MultiTaskGP` needs for this one product."""
    return plain(indices.cpu(), values.cpu(), rhs.cpu(), size).to(rhs.device)


torch.UntypedStorage.clone = clone_storage
interpolated_linear_operator.left_t_interp = sparse_product
