"""Small Keras and MATLAB files, made without either."""

import io
import json

import numpy as np
from scipy.io import savemat

WEIGHTS = [np.array([[1.0, -2.0], [0.5, 0.25], [2.0, 1.0]]), np.array([[1.0, 2.0, -1.0]])]
BIASES = [np.array([0.5, 0.0, -1.0]), np.array([0.25])]
TENSORS = {f"{2 * k}.{part}": x[k] for k in (0, 1) for part, x in (("weight", WEIGHTS), ("bias", BIASES))}
NUMBERS = [x for w, b in zip(WEIGHTS, BIASES, strict=True) for x in np.column_stack([w, b]).flat]
SHERLOCK = "\n".join(map(str, [2, 1, 1, 3, *NUMBERS]))
POLAR = "\n".join(map(str, [2, 1, 1, 3, "ReLU", "Affine", *NUMBERS, 1, 2]))


def cells(items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def matlab(**more):
    savemat(stream := io.BytesIO(), {"W": cells(WEIGHTS), "b": cells(BIASES), **more}, do_compression=False)
    return stream.getvalue()


def matlab_73():
    import h5py

    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        for key, arrays in (("W", WEIGHTS), ("b", BIASES)):
            stored = [
                file.create_dataset(f"#refs#/{key}{k}", data=np.atleast_2d(x.T)) for k, x in enumerate(arrays)
            ]
            file.create_dataset(key, data=[[each.ref] for each in stored], dtype=h5py.ref_dtype)
            file[key].attrs["MATLAB_class"] = np.bytes_("cell")
    return b"MATLAB 7.3 MAT-file".ljust(512) + stream.getvalue()[512:]


def layer(kind, name, *reads, **config):
    calls = [[[each, 0, 0, {}] for each in reads]] if reads else []
    return {"class_name": kind, "config": {"name": name, **config}, "inbound_nodes": calls}


def description(*more):
    """A functional model in the style of Keras 2. Each further layer may read "a", "b" or the input "x"."""
    layers = [
        layer("InputLayer", "x", batch_input_shape=[None, 2]),
        layer("Dense", "a", "x", activation="relu"),
    ]
    layers += [layer("Dense", "b", "a", activation="linear"), *more]
    ends = {"input_layers": [["x", 0, 0]], "output_layers": [[layers[-1]["config"]["name"], 0, 0]]}
    return {"class_name": "Functional", "config": {"layers": layers, **ends}}


def keras(model, change=None):
    import h5py

    with h5py.File(stream := io.BytesIO(), "w") as file:
        file.attrs.update(model_config=json.dumps(model), keras_version="2.15.0")
        for name, weights, bias in zip("ab", WEIGHTS, BIASES, strict=True):
            group = file.create_group(f"model_weights/{name}")
            group.attrs["weight_names"], group["kernel"], group["bias"] = ["kernel", "bias"], weights.T, bias
        if change:
            change(file["model_weights/a"])
    return stream.getvalue()
