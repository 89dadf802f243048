"""Real checkpoints of earlier releases, as `checkpoints.py` wrote them."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from checkpoints import (
    GRID,
    INPUTS,
    OPTIMIZERS,
    ROUNDS,
    TUNED,
    Model,
    loss,
    start,
    train,
    train_nnx,
)
from flax import nnx
from helpers import assert_close
from jax.sharding import NamedSharding, PartitionSpec

import mgd_jax
from mgd_jax import domains, experts, problems, upgrade

ARCHIVES = sorted(Path(__file__).parent.glob("checkpoints_*.zip"))
LAST_CHANGES = {"mgd": 1, "fmgd": 1}  # The format. The others have autotune, whose rule is of 3.
FORMAT_1 = pytest.mark.parametrize("folder", ARCHIVES[:1], ids=lambda a: a.stem, indirect=True)


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda archive: archive.stem)
def folder(request, tmp_path_factory):
    unpacked = tmp_path_factory.mktemp("saved") / request.param.stem
    shutil.unpack_archive(request.param, unpacked)
    return unpacked


@pytest.fixture(scope="module")
def stores(folder):
    with ocp.StandardCheckpointer() as checkpointer:
        return {
            "pickle": pickle.loads((folder / "pickle").read_bytes()),
            "flax": flax.serialization.msgpack_restore((folder / "flax").read_bytes()),
            "orbax": checkpointer.restore(folder / "orbax"),
        }


def is_current(folder, name):
    """Whether this run has kept its rule since."""
    return folder.name >= f"checkpoints_{LAST_CHANGES.get(name, 3)}"


def distance(first, second):
    return float(optax.tree.norm(optax.tree.sub(first, second)))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_run_carries_on_with_no_jump(folder, stores, name):
    optimizer, run = OPTIMIZERS[name], stores["pickle"][name]
    states = [upgrade(store[name]["state"], optimizer, start()) for store in stores.values()]
    chex.assert_trees_all_equal(*states, strict=True)
    chex.assert_trees_all_equal_shapes_and_dtypes(states[0], optimizer.init(start()))
    assert_close(mgd_jax.weights(states[0]), mgd_jax.weights(run["state"]), 1e-6)

    if name == "fmgd" and folder.name == ARCHIVES[0].stem:
        # Format 1 drew each arm afresh, as a user's learner still does.
        assert np.isfinite(
            train(optimizer, run["params"], states[0], INPUTS[ROUNDS:])[1]["bias"]
        ).all()
        optimizer = mgd_jax.fmgd(GRID, 0, mgd_jax.meta.BanditLearner(*mgd_jax.meta.gbpa()))
    (params, _), points = train(optimizer, run["params"], states[0], INPUTS[ROUNDS:])
    if is_current(folder, name):
        assert_close(jax.tree.map(lambda stack: stack[:4], points), run["later"])
    else:
        ours, theirs = (jax.tree.map(lambda stack: stack[1], p) for p in (points, run["later"]))
        assert distance(ours, run["params"]) < 2 * distance(theirs, run["params"])
        batch = INPUTS.reshape(-1, 3)
        assert loss(params, batch) < loss(run["params"], batch)


@FORMAT_1
def test_a_pickle_loads_before_the_package_is_imported(folder):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['mgd'])"
    saved = (folder / "pickle").read_bytes()
    done = subprocess.run(
        [sys.executable, "-c", script], input=saved, capture_output=True, check=True
    )
    assert b"experts=EnsembleState(" in done.stdout


def test_the_rate_and_the_way_are_kept(folder, stores):
    run = stores["pickle"]["alone"]
    state = upgrade(run["state"], TUNED, start())
    assert_close(mgd_jax.learning_rate(state), mgd_jax.learning_rate(run["state"]), 0, 1e-6)
    if not is_current(folder, "alone"):
        rates = mgd_jax.learning_rate(state, start())
        way = jax.tree.map(jnp.multiply, rates, run["state"].directions[0])
        assert_close(optax.tree.add(state.anchor, way), run["params"], 1e-6)


@pytest.mark.parametrize("dtypes", [("float32", "bfloat16"), ("bfloat16", "float32")])
def test_the_params_may_come_back_in_another_precision(dtypes):
    before, after = (optax.tree.cast(start(), dtype) for dtype in dtypes)
    saved = TUNED.update(before, TUNED.init(before), before)[1]
    state = upgrade(flax.serialization.to_state_dict(saved), TUNED, after)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, TUNED.init(after))
    chex.assert_trees_all_equal(state[:-1], saved[:-1])


@pytest.mark.parametrize("name", ["alone", "chain", "multi_steps", "partition", "family"])
@FORMAT_1
def test_an_old_state_in_update_names_upgrade(stores, name):
    run = stores["pickle"][name]
    with pytest.raises(TypeError, match=r"mgd_jax.upgrade\(saved, optimizer, params\)"):
        OPTIMIZERS[name].update(run["params"], run["state"], run["params"])


@pytest.mark.parametrize("points", [1, 2])
def test_zeroth_order_of_format_2_carries_on(points):
    """The file has each state after 200 rounds on this problem, as an object and as bytes."""
    box, file = domains.box(-2.0, 2.0), ARCHIVES[0].with_name("zeroth_order_2.pickle")
    problem = problems.Problem(lambda x, _: jnp.sum((x - 1) ** 2), np.zeros(200), jnp.zeros(3), box)
    optimizer = mgd_jax.zeroth_order(experts.ogd(box), 0, points=points)
    trace, packed = pickle.loads(file.read_bytes())[points]
    with pytest.raises(TypeError, match=r"mgd_jax.upgrade\(saved, optimizer, params\)"):
        mgd_jax.simulate(optimizer, problem, resume=trace)
    stored = trace.state, flax.serialization.msgpack_restore(packed)
    states = [upgrade(saved, optimizer, problem.start) for saved in stored]
    chex.assert_trees_all_equal(*states, strict=True)
    later = mgd_jax.simulate(optimizer, problem, resume=trace._replace(state=states[0]))
    assert later.losses.max() <= 2 * trace.losses[100:].max() + 1e-9


def test_an_old_mgd_over_optax_goes_on_as_it_is(stores):
    run = stores["pickle"]["mgd"]
    points = train(OPTIMIZERS["mgd"], run["params"], run["state"], INPUTS[ROUNDS : ROUNDS + 4])[1]
    assert_close(points, run["later"])


@pytest.mark.parametrize("name", ["alone", "mgd"])
def test_a_state_is_widened_to_its_params(stores, name):
    saved, narrow = stores["flax"][name]["state"], start()
    expected = upgrade(saved, OPTIMIZERS[name], narrow)
    with jax.enable_x64():
        params = optax.tree.cast(narrow, jnp.float64)
        state = upgrade(saved, OPTIMIZERS[name], params)
        chex.assert_trees_all_equal_dtypes(state, OPTIMIZERS[name].init(params))
        assert_close(state, expected, 1e-6, 1e-6)


def test_flax_nnx(stores):
    saved, model, optimizer = stores["orbax"]["nnx"], Model(), OPTIMIZERS["chain"]
    nnx.update(model, {name: leaf["value"] for name, leaf in saved["model"].items()})
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)
    state = upgrade(saved["trainer"]["opt_state"], optimizer, nnx.state(model, nnx.Param))
    trainer.opt_state = jax.tree.structure(trainer.opt_state).unflatten(jax.tree.leaves(state))
    train_nnx(model, trainer, INPUTS[ROUNDS])

    run = stores["pickle"]["chain"]
    state = upgrade(run["state"], optimizer, start())
    expected = train(optimizer, run["params"], state, INPUTS[ROUNDS : ROUNDS + 1])[0][0]
    assert_close(nnx.state(model), expected, 1e-4)


def test_the_result_is_sharded_as_the_params(stores):
    mesh = jax.make_mesh((2,), ("columns",), axis_types=(jax.sharding.AxisType.Auto,))
    specs = {"bias": PartitionSpec("columns"), "kernel": PartitionSpec(None, "columns")}
    params = {k: jax.device_put(v, NamedSharding(mesh, specs[k])) for k, v in start().items()}
    state = upgrade(stores["orbax"]["alone"]["state"], TUNED, params)
    assert state.anchor["kernel"].sharding == params["kernel"].sharding
    assert jnp.isfinite(jax.jit(TUNED.update)(params, state, params)[0]["bias"]).all()


@FORMAT_1
def test_a_state_that_does_not_fit_is_refused(stores):
    saved = stores["flax"]["alone"]["state"]
    with pytest.raises(ValueError, match=r"nothing at '1/.*built as when it was saved"):
        upgrade(saved, OPTIMIZERS["chain"], start())
    with pytest.raises(ValueError, match=r"shape \(2,\) in place of \(5,\) at 'start/bias'"):
        upgrade(saved, TUNED, start() | {"bias": jnp.zeros(5)})
    with pytest.raises(ValueError, match=r"a value too many at 'directions/0/kernel'"):
        upgrade(saved, TUNED, {"bias": jnp.zeros(2)})
    with pytest.raises(ValueError, match=r"float64 at 'divisors'.*jax_enable_x64"):
        upgrade(saved | {"divisors": np.ones(1)}, TUNED, start())
