"""What every expert and master must do inside an optax training loop."""

import functools
import inspect

import catalog
import chex
import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from helpers import assert_close, normal, play, step
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from mgd_jax import testing, upgrade
from mgd_jax._core._programs import equations, named

ROUNDS = 8
FULL_MATRIX = ("ons", "metagrad")  # Their matrices need every entry.


def params(dtype=jnp.float32):
    return {
        "w": jnp.array([[0.125, 0.25], [0.0625, 0.0625]], dtype),
        "b": jnp.array([0.25, 0.25], dtype),
    }


GRADIENTS = {"w": normal(0, ROUNDS, 2, 2), "b": normal(1, ROUNDS, 2)}


def gradient(index):
    return jax.tree.map(lambda stack: jnp.asarray(stack[index]), GRADIENTS)


class Case:
    """One optimizer, with the plain run that the other runs must match."""

    def __init__(self, name):
        self.name, self.optimizer = name, catalog.build(name)
        self.step = jax.jit(functools.partial(step, self.optimizer), donate_argnums=(1, 2))
        point, self.state, points = params(), self.optimizer.init(params()), []
        for index in range(ROUNDS):
            point, self.state = self.step(gradient(index), point, self.state)
            points.append(jax.tree.map(np.array, point))
        self.points = jax.tree.map(lambda *leaves: np.stack(leaves), *points)

    def point(self, index):
        return jax.tree.map(lambda stack: stack[index], self.points)

    def run(self, point, state, rounds):
        for index in rounds:
            point, state = self.step(gradient(index), point, state)
        return point, state


made = functools.cache(Case)


@pytest.fixture(scope="module", params=catalog.NAMES)
def case(request):
    return made(request.param)


# A variant meets a wrapper that only calls it just as its factory's default does.
each_factory = pytest.mark.parametrize("case", catalog.FACTORIES, indirect=True)


def test_the_table_is_found():
    assert {"ogd", "ons", "mgd", "fmgd", "autotune", "metagrad", "ader"} <= set(catalog.NAMES)


def test_passes_the_public_checks(case):
    # It also runs outside jit, where each shape of a leaf compiles every operation again.
    testing.check_expert(case.optimizer, dict.fromkeys("ab", params()["b"]), rounds=3)


def test_donation(case):
    point = params()
    state = case.optimizer.init(point)
    buffers = [leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves((point, state))]
    assert len(set(buffers)) == len(buffers)
    assert_close(case.run(point, state, range(ROUNDS))[0], case.point(-1))
    assert point["w"].is_deleted()


def test_bfloat16_inside_wrappers(case):
    optimizer = optax.MultiSteps(optax.apply_if_finite(case.optimizer, 3), 2)
    point = params(jnp.bfloat16)
    state = jax.eval_shape(optimizer.init, point)
    updates, after = jax.eval_shape(optimizer.update, point, state, point)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, point)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, state)
    inner = state.inner_opt_state.inner_state
    if hasattr(inner, "digits"):  # Only half precision keeps high-precision params.
        inner = inner._replace(digits=case.state.digits)
    chex.assert_trees_all_equal_shapes_and_dtypes(inner, case.state)


@each_factory
def test_multi_steps_takes_the_mean_and_apply_if_finite_skips_a_bad_round(case):
    def in_pairs(g):
        return np.insert(
            np.stack([g + 0.5, g - 0.5], 1).reshape(-1, *g.shape[1:]), [6, 6], np.nan, 0
        )

    optimizer = optax.apply_if_finite(
        optax.MultiSteps(case.optimizer, 2).gradient_transformation(), 3
    )
    points = play(optimizer, params(), jax.tree.map(in_pairs, GRADIENTS))[0]
    points = jax.tree.map(lambda p: np.delete(p, [6, 7], axis=0), points)
    assert_close(jax.tree.map(lambda p: p[0], points), params(), 0)
    assert_close(jax.tree.map(lambda p: p[1::2], points), case.points, 1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_gradient_is_seen(case, bad):
    point, state = case.run(params(), case.optimizer.init(params()), range(2))
    spoiled = gradient(2) | {"b": jnp.array([bad, 0.0])}
    before = jax.tree.map(np.array, getattr(state, "center", None))
    point, state = case.step(spoiled, point, state)
    if before is None:
        assert not np.isfinite(point["b"]).all()
    else:  # It has no gradient, but a loss that failed, and skips that round.
        assert_close(state.center, before)


def test_inject_hyperparams_in_a_partition_with_an_empty_group(case):
    factory, arguments = catalog.recipe(case.name)
    # optax takes functions and (init, update) pairs for schedules.
    static = [k for k, v in arguments.items() if callable(v) or hasattr(v, "update")]
    static += ["points"] * ("points" in arguments)  # It sets the shape of the state.
    injected = catalog.fed(case.name, optax.inject_hyperparams(factory, static)(**arguments))
    optimizer = optax.partition(
        {"used": injected, "empty": case.optimizer, "rest": optax.sgd(1.0)},
        ({"w": "used", "b": "used"}, "rest"),
    )
    points = play(optimizer, (params(), 0.0), (GRADIENTS, np.ones(ROUNDS, np.float32)))[0]
    assert_close(points, (case.points, -1 - np.arange(ROUNDS)), 1e-4)


def test_tree_map_params(case):
    marked = optax.tree_map_params(case.optimizer, lambda _: "param", case.state)
    assert jax.tree.structure(marked) == jax.tree.structure(case.state)
    assert jax.tree.leaves(marked).count("param") >= 2


def test_equinox(case):
    model = eqx.nn.MLP(1, 1, 2, 1, use_final_bias=False, key=jax.random.key(0))
    arrays = eqx.filter(model, eqx.is_array)
    updates, _ = jax.eval_shape(
        lambda p: case.optimizer.update(p, case.optimizer.init(p), p), arrays
    )
    assert jax.tree.structure(updates) == jax.tree.structure(arrays)
    assert updates.activation is None


@each_factory
def test_flax_nnx(case):
    class Model(nnx.Module):
        def __init__(self):
            self.w, self.b = nnx.Param(params()["w"]), nnx.Param(params()["b"])

    @nnx.jit
    def train(model, optimizer, slope):
        grads = nnx.grad(lambda m: jnp.sum(m.w * slope["w"]) + jnp.sum(m.b * slope["b"]))(model)
        optimizer.update(model, grads)

    model = Model()
    optimizer = nnx.Optimizer(model, case.optimizer, wrt=nnx.Param)
    for index in range(ROUNDS):
        train(model, optimizer, gradient(index))
    assert_close({"w": model.w[...], "b": model.b[...]}, case.point(-1))


WRAPPED = {"optimizer", "optimizers", "expert", "experts"}
WRAPPERS = [
    name
    for name in catalog.NAMES
    if WRAPPED & set(catalog.recipe(name)[1]) and not name.startswith("fmgd")  # Closed forms only.
]


def around(name, inner):
    return catalog.build(name, **dict.fromkeys(WRAPPED, inner))


class Listener:
    """An optimizer of a user's own, which is no optax class."""

    def __init__(self):
        self.seen = []

    def init(self, params):
        return ()

    def update(self, updates, state, params=None, **extra_args):
        self.seen.append(extra_args)
        return updates, state


def arguments_received_through(optimizer):
    """Some of the names are those of our own functions' arguments."""
    given = {"value": 1.0, "value_fn": optax.tree.sum, "point": "p", "gradient": "g"}
    jax.eval_shape(lambda p: optimizer.update(p, optimizer.init(p), p, **given), params())
    return set(given)


def test_extra_arguments_are_taken(case):
    assert isinstance(case.optimizer, optax.GradientTransformationExtraArgs)
    arguments_received_through(case.optimizer)


@pytest.mark.parametrize("outer", WRAPPERS)
def test_extra_arguments_reach_the_expert_through_any_two_wrappers(outer):
    for inner in [None, *WRAPPERS]:
        if inner == "zeroth_order, one point" or (outer, inner) == ("autotune", "projected"):
            continue  # These are refused.
        listener = Listener()
        names = arguments_received_through(
            around(outer, around(inner, listener) if inner else listener)
        )
        assert [set(seen) for seen in listener.seen] == [names], inner
        assert listener.seen[0]["point"] == "p"


def own_fields(node):
    if isinstance(node, tuple):
        if type(node).__module__.startswith("mgd_jax"):
            yield from node._fields
        for child in node:
            yield from own_fields(child)


def test_field_names_are_not_optaxs(case):
    theirs = {
        field
        for module in (optax, optax.contrib)
        for _, kind in inspect.getmembers(module, inspect.isclass)
        for field in getattr(kind, "_fields", ())
    }
    assert not set(own_fields(case.state)) & (theirs | {"learning_rate"})
    chained = optax.chain(optax.scale_by_adam(), case.optimizer)
    assert optax.tree_utils.tree_get(jax.eval_shape(chained.init, params()), "count").shape == ()


def through_orbax(state, blank, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", blank)


def through_flax(state, blank, folder):
    return flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))


@pytest.mark.parametrize("store", [through_orbax, through_flax])
def test_a_checkpoint_changes_nothing(case, store, tmp_path):
    point, state = case.run(params(), case.optimizer.init(params()), range(5))
    restored = jax.tree.map(np.array, store(state, case.optimizer.init(params()), tmp_path))
    resumed = case.run(jax.tree.map(np.array, point), restored, range(5, ROUNDS))
    chex.assert_trees_all_equal(resumed, case.run(point, state, range(5, ROUNDS)))


def test_upgrade_leaves_a_current_state_as_it_is(case):
    bare = flax.serialization.msgpack_restore(flax.serialization.to_bytes(case.state))
    for saved in (case.state, bare):
        state = upgrade(saved, case.optimizer, params())
        chex.assert_trees_all_equal(state, case.state, strict=True)


def split_over(axis_type):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))
    return mesh, functools.partial(
        jax.device_put, device=NamedSharding(mesh, PartitionSpec("rows"))
    )


def assert_split(tree):
    for path, leaf in jax.tree.leaves_with_path(tree):
        if jax.tree_util.keystr(path).endswith("['w']"):
            assert leaf.sharding.shard_shape(leaf.shape)[-2:] == (1, 2)


def test_params_sharded_on_auto_axes(case):
    mesh, shard = split_over(AxisType.Auto)
    with jax.set_mesh(mesh):
        point = shard(params())
        first = state = case.optimizer.init(point)
        advance = jax.jit(functools.partial(step, case.optimizer))
        compiled = advance.lower(point, point, state).compile()
        point, state = compiled(shard(gradient(0)), point, state)
    assert_close(point, case.point(0), 1e-4)
    assert_split((point, first, state))
    assert case.name in FULL_MATRIX or "all-gather" not in compiled.as_text()


def test_params_sharded_on_explicit_axes(case):
    """There, a sharding is part of an array's type, and only `reshard` can gather."""

    def first_round(slope, point):
        first = case.optimizer.init(point)
        return first, step(case.optimizer, slope, point, first)

    mesh, shard = split_over(AxisType.Explicit)
    with jax.set_mesh(mesh):
        inputs = shard((gradient(0), params()))
        traced = jax.jit(first_round).trace(*inputs)
        assert_split(traced.out_info)
        if case.name in ("mgd", *FULL_MATRIX):
            assert_close(traced.lower().compile()(*inputs)[1][0], case.point(0), 1e-4)
    for equation in named("reshard", equations(traced.jaxpr)):
        before, after = (any(v[0].aval.sharding.spec) for v in (equation.invars, equation.outvars))
        assert after or not before or case.name in FULL_MATRIX


def test_update_needs_params(case):
    with pytest.raises(ValueError, match=r"needs params.*update\(grads, state, params\)"):
        case.optimizer.update(gradient(0), case.state)


def test_weak_types_and_integer_gradients_lose_no_precision(case, float64):
    def first_update():
        point = jnp.full(3, 1 / 3)
        return case.optimizer.update(jnp.arange(3), case.optimizer.init(point), point)

    floats = [
        leaf for leaf in jax.tree.leaves(jax.eval_shape(first_update)) if leaf.dtype.kind == "f"
    ]
    assert jax.eval_shape(first_update)[0].dtype == jnp.float64
    assert {leaf.dtype for leaf in floats} == {jnp.dtype(jnp.float64)}


def test_integer_params_are_refused(case):
    with pytest.raises(TypeError, match=r"params\['b'\] has dtype int32.*Cast it"):
        case.optimizer.init(params() | {"b": jnp.arange(2)})


def test_zero_gradients_only_delay_learning(case):
    point, state = params(), case.optimizer.init(params())
    for _ in range(100):
        point, state = case.step(optax.tree.zeros_like(point), point, state)
    assert_close(getattr(state, "center", point), params())  # A query strays from its center.
    downhill = jax.tree.map(jnp.sign, gradient(0))
    for _ in range(10):
        point, state = case.step(downhill, point, state)
    assert optax.tree.vdot(downhill, optax.tree.sub(point, params())) < -0.05


def test_a_tree_gives_the_points_of_its_flat_vector(case):
    def flat(tree, *lead):
        return jnp.concatenate([leaf.reshape(*lead, -1) for leaf in jax.tree.leaves(tree)], -1)

    points = play(case.optimizer, flat(params()), flat(GRADIENTS, ROUNDS))[0]
    expected = case.points
    if "per_leaf" in catalog.recipe(case.name, per_leaf=False)[1]:
        expected = play(catalog.build(case.name, per_leaf=False), params(), GRADIENTS)[0]
    assert_close(points, flat(expected, ROUNDS), 1e-4)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_the_params_set_the_precision(case, dtype, float64):
    points, state = jax.eval_shape(
        lambda p: play(case.optimizer, p, optax.tree.cast(GRADIENTS, dtype)), params(dtype)
    )
    floats = [leaf for leaf in jax.tree.leaves((points, state)) if leaf.dtype.kind == "f"]
    assert {leaf.dtype for leaf in floats} == {jnp.dtype(dtype)}
