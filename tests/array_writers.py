"""Instance files as other programs write them."""

import h5py
import numpy as np
from scipy.io import savemat

LEVELS = {"power_dbw": 20, "radar_noise_dbm": -80, "user_noise_dbm": -80}


def variables(instance):
    return instance.arrays() | LEVELS | {"clutter_range_bins": np.array(instance.clutter_range_bins, float)}


def save_v73(path, content):
    """Write HDF5 the way MATLAB's save -v7.3 lays it out."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for field, member in value.items():
                put(inner, field, member)
        elif isinstance(value, str):
            group[name] = np.array([[ord(letter)] for letter in value], np.uint16)
            group[name].attrs["MATLAB_class"] = np.bytes_("char")
        elif np.size(value) == 0:
            group[name] = np.zeros(2, np.uint64)
            group[name].attrs["MATLAB_empty"] = np.uint8(1)
        else:
            array = np.ascontiguousarray(np.atleast_2d(value).T)
            group[name] = array.view([("real", float), ("imag", float)]) if np.iscomplexobj(array) else array

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in content.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npz": lambda path, content: np.savez(path, **content),
    "packed.npz": lambda path, content: np.savez_compressed(path, **content),
    "v5.mat": savemat,
    "v7.mat": lambda path, content: savemat(path, content, do_compression=True, oned_as="column"),
    "v73.mat": save_v73,
}


def written(folder, name, content):
    WRITERS[name](folder / name, content)
    return folder / name
