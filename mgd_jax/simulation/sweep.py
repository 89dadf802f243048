"""A function over a grid, in one compile, on any number of devices."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mgd_jax._compiling._cache import Pinned
from mgd_jax._core import _checks, _programs, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, Values
from mgd_jax.simulation import _batching
from mgd_jax.simulation._progress import bar

_CALLS_WITH_PROGRESS = 50


class _Plan(NamedTuple):
    """Each call has every device run `steps` batches of `batch` points."""

    calls: int
    steps: int
    batch: int


def _plan(points: int, devices: int, batch_size: int, most_calls: int) -> _Plan:
    """Splits the work as evenly as it can, since the padding is computed too."""
    share = math.ceil(points / devices)
    batches = math.ceil(share / batch_size)
    steps = math.ceil(batches / most_calls)
    return _Plan(math.ceil(batches / steps), steps, math.ceil(share / batches))


def _call(
    program: _programs.Program, plan: _Plan, mesh: Mesh | None
) -> Callable[[list[jax.Array], Sequence[jax.Array], jax.Array], Tree]:
    """One call of the plan, on the program's constants, the axes and the first point's number."""

    def on_device(constants: list[jax.Array], axes: Sequence[jax.Array], first: jax.Array) -> Tree:
        def at(number: jax.Array) -> Tree:
            # Numbers past the end are clipped to it, and their results are dropped.
            indices = jnp.unravel_index(number, tuple(map(len, axes)))
            return program(
                constants, [jnp.asarray(axis)[i] for axis, i in zip(axes, indices, strict=True)]
            )

        numbers = first + jnp.arange(plan.steps * plan.batch)
        return jax.lax.map(at, numbers, batch_size=plan.batch if plan.batch > 1 else None)

    if mesh is None:
        return on_device

    def on_share(constants: list[jax.Array], axes: Sequence[jax.Array], first: jax.Array) -> Tree:
        return on_device(
            constants, axes, first + plan.steps * plan.batch * jax.lax.axis_index("points")
        )

    whole, split = PartitionSpec(), PartitionSpec("points")
    shared = jax.shard_map(on_share, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return jax.jit(shared, out_shardings=NamedSharding(mesh, whole))


def _checked_axes(axes: object) -> list[AnyArray]:
    if not isinstance(axes, Mapping) or not axes:
        raise TypeError(
            f"axes is {axes!r}. Pass a dict from each argument's name to its values, "
            "such as {'seed': range(8)}."
        )
    arrays = []
    for name, values in axes.items():
        in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
        array = jnp.asarray(values) if in_jax else np.asarray(values)
        if not in_jax and array.dtype.kind not in "biuf":
            raise TypeError(
                f"axes[{name!r}] is {values!r}, but a sweep varies only numbers and "
                "keys. Loop over anything else in Python."
            )
        if array.ndim == 0 or len(array) == 0:
            raise ValueError(f"axes[{name!r}] is {values!r}. Pass at least one value in a list.")
        arrays.append(
            _tree.replicated(array)
            if in_jax
            else _checks.stays_distinct(f"axes[{name!r}]", np.asarray(array))
        )
    return arrays


def _mesh(devices: int | Sequence[jax.Device] | None) -> Mesh:
    available = jax.devices()
    if isinstance(devices, int | np.integer):
        wanted = f"a list of devices, or a count from 1 to the {len(available)} that JAX has"
        _checks.number("devices", devices, wanted, lambda n: 1 <= n <= len(available))
        devices = available[:devices]
    chosen = np.ravel(np.array(available if devices is None else devices, object))
    if not chosen.size or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices is {devices!r}. Pass a list such as jax.devices().")
    return Mesh(chosen, ("points",))


def _uncommitted(array: Any) -> Any:
    """A copy that is tied to no device, and so can join a computation on any."""
    if _checks.is_traced(array) or not getattr(array, "committed", False):
        return array
    whole = array.addressable_data(0) if array.is_fully_replicated else array
    return jax.device_put(jax.device_get(whole))


def _run(
    program: _programs.Program,
    inputs: tuple[list[jax.Array], list[AnyArray]],
    mesh: Mesh | None,
    batch_size: int,
    progress: bool,
) -> Tree:
    """The program over the grid. `inputs` are its constants and the axes."""
    shape, devices = tuple(map(len, inputs[1])), 1 if mesh is None else mesh.size
    points = math.prod(shape)
    plan = _plan(points, devices, batch_size, _CALLS_WITH_PROGRESS if progress else 1)
    call = Pinned(_call(program, plan, mesh))
    release = (lambda tree: tree) if mesh is None else functools.partial(jax.tree.map, _uncommitted)
    inputs = release(inputs)

    if progress:
        parts, each = [], devices * plan.steps * plan.batch
        with bar(points, "point") as shown:
            for first in range(0, points, each):
                parts.append(jax.block_until_ready(call(*inputs, first)))
                shown.update(min(each, points - first))
    else:
        parts = [call(*inputs, 0)]

    def join(*pieces: jax.Array) -> jax.Array:
        joined = jnp.concatenate(pieces)
        return joined[:points].reshape(shape + joined.shape[1:])

    return jax.tree.map(join, *release(parts))


def sweep(
    function: Callable[..., Tree],
    axes: Mapping[str, Values],
    *,
    batch_size: int | None = None,
    devices: int | Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Tree:
    """Calls `function(**point)` at every point of a grid, and compiles it once.

    Each call traces the function again, and so computes what it means now. It compiles only if
    that gives a new program.

    Under `jax.distributed`, every process makes the same call and gets the whole result.

    Args:
        function: A pure function of traced values that returns a tree of arrays.
        axes: Each argument's name, and the numbers or random keys that it takes.
        batch_size: The most points that a device vmaps at once, which bounds memory.
            The default is read from the function's array sizes: hundreds for small
            problems, and 1 for large ones, where `fmgd` then still runs one branch. With
            `rbg` keys it is always 1, since `vmap` would change their draws.
        devices: A list of devices or a count. The default is all of `jax.devices()`. A
            function that shards its own work, such as another sweep, keeps its own placement, and
            so does one under `jax.set_mesh`.
        progress: Whether to show a bar. It needs the `progress` extra.

    Returns:
        The function's result, with one leading axis for each entry of `axes`, in order.

    Examples:
        >>> print(mgd_jax.sweep(lambda a, b: a * b, {"a": [1, 2], "b": [1, 10, 100]}))
        [[  1  10 100]
         [  2  20 200]]
    """
    if not callable(function):
        raise TypeError(f"function is {function!r}. Pass a function of the axes' names.")
    arrays, mesh = _checked_axes(axes), _mesh(devices)
    size = None if batch_size is None else _checks.count("batch_size", batch_size)

    types = map(jax.typeof, arrays)
    point = [jax.ShapeDtypeStruct(t.shape[1:], t.dtype, weak_type=t.weak_type) for t in types]
    program, constants = _programs.trace(
        lambda xs: function(**dict(zip(axes, xs, strict=True))), point
    )
    if _batching.changes_under_vmap(program.jaxpr):
        size = 1
    size = size or _batching.default_batch_size(program.jaxpr, mesh.devices[0].platform)

    # The devices cannot be divided again inside a function, or a mesh, that already spans them.
    placed = _batching.places_itself(program.jaxpr) or not jax.sharding.get_abstract_mesh().empty
    alone = mesh.size == 1 and mesh.devices[0] == jax.devices()[0]
    return _run(program, (constants, arrays), None if placed or alone else mesh, size, progress)
