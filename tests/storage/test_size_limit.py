"""A saved file cannot take much more memory than its size suggests."""

import dataclasses
import io
import json
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from storage.test_storage import CALLS, DATA, MODEL, PRIORS, SAVED

import jaxssm as ssm
from jaxssm.storage import archive, unpacking

RESULT = SAVED / "result_v1.jaxssm"
MB = 10**6
ARRAY = '{"array": "0.npy"}'


def npy(shape, dtype="<f8", cells=b""):
    stream = io.BytesIO()
    header = {"shape": shape, "descr": dtype, "fortran_order": False}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + cells


def write(path, content, array=b"", method=zipfile.ZIP_DEFLATED, kind="result"):
    head = json.dumps({"format": "jaxssm", "version": 1, "kind": kind})[:-1]
    with zipfile.ZipFile(path, "w", method) as file:
        file.writestr("manifest.json", f'{head}, "content": {content}}}')
        file.writestr("0.npy", array)


def assert_refused_cheaply(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ssm.DataError, match=message):
            ssm.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10 * MB
    finally:
        tracemalloc.stop()


TOO_LARGE = r"the limit is [\d,]+.*load\(path, max_bytes=...\)"
FILES = {
    "zeros": (lambda: (ARRAY, npy((10 * MB,), cells=bytes(80 * MB))), TOO_LARGE),
    "long JSON": (lambda: (f"[{'[],' * 10 * MB}[]]",), TOO_LARGE),
    "dense JSON": (lambda: (f"[{'[[[[]]]],' * 100_000}[]]",), TOO_LARGE),
    "deep JSON": (lambda: ("[" * 100_000 + "]" * 100_000,), "damaged"),
    "long empty axis": (lambda: (ARRAY, npy((10**12, 0))), TOO_LARGE),
    "cells of no width": (lambda: (ARRAY, npy((10**12,), "|V0")), TOO_LARGE),
    "false shape": (lambda: (ARRAY, npy((10**12,), cells=bytes(8))), "damaged"),
    "false width": (lambda: (ARRAY, npy((1,), "|S2000000000")), "damaged"),
    "negative shape": (lambda: (ARRAY, npy((-1, -1), cells=bytes(8))), "damaged"),
    "one array many times": (
        lambda: (f"[{','.join([ARRAY] * 100)}]", npy((MB,), "|u1", bytes(MB))),
        "damaged",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_small_file_that_asks_for_much_is_refused(name, tmp_path):
    parts, message = FILES[name]
    write(tmp_path / "fit", *parts())
    assert_refused_cheaply(tmp_path / "fit", message)


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_member_that_understates_its_size_is_not_unpacked(method, tmp_path):
    write(path := tmp_path / "fit", " " * 20 * MB + "0", method=method)
    content = bytearray(path.read_bytes())
    # The unpacked size is 24 bytes into a member's entry in the zip's directory.
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, 100)
    path.write_bytes(content)
    assert_refused_cheaply(path, "damaged")


@pytest.mark.parametrize("part", ["history", "data", "params"])
def test_a_record_that_would_grow_when_restored_is_refused(part, tmp_path):
    content = archive.read(RESULT, "result")
    if part == "history":
        content["data"] |= {"times": np.arange(10_000.0), "dated": False, "columns": {}}
        content["history"] = {str(column): 0.0 for column in range(1000)}
    elif part == "data":
        content["data"] |= {"times": np.zeros(MB, np.int8), "dated": False, "columns": {}}
    else:
        params = content["resume"]["identity"]["model"]["arguments"]["params"]
        params["items"] = [["scale", ["x" * 10_000, *[0] * 10_000]]]
    archive.write(tmp_path / "fit", "result", content)
    assert_refused_cheaply(tmp_path / "fit", "damaged")


@settings(max_examples=50)
@given(
    shape=st.lists(st.integers(-2, 3) | st.integers(0, 2**70), max_size=3).map(tuple),
    dtype=st.sampled_from(["<f8", "|b1", "<U0", "<U9", "|O", "(9,9)f8", "nonsense"]),
    size=st.integers(0, 16),
)
def test_any_header_gives_its_own_bytes_or_a_data_error(shape, dtype, size, tmp_path_factory):
    write(path := tmp_path_factory.getbasetemp() / "header", ARRAY, npy(shape, dtype, bytes(size)))
    try:
        array = archive.read(path, "result")
    except ssm.DataError:
        return
    assert array.tobytes() == bytes(size)


def test_the_most_compressible_result_opens_if_it_fits_in_memory(tmp_path, monkeypatch):
    draws = {"k": np.zeros((1, 10 * MB))}
    dataclasses.replace(ssm.load(RESULT), draws=draws).save(path := tmp_path / "fit")
    # The allowance in proportion to the file must suffice, as it would have to for any size.
    monkeypatch.setattr(unpacking, "_BASE_BYTES", 0)
    np.testing.assert_array_equal(ssm.load(path).draws["k"], draws["k"])
    monkeypatch.setattr(unpacking, "host_memory", lambda: 70 * MB)
    assert_refused_cheaply(path, "the limit is 70,000,000")


def test_the_limit_can_be_set(monkeypatch):
    with pytest.raises(ssm.DataError, match="the limit is 1,000"):
        ssm.load(RESULT, max_bytes=1000)
    with pytest.raises(ssm.ModelError, match="max_bytes must be a positive number"):
        ssm.load(RESULT, max_bytes="1 GB")
    monkeypatch.setenv("JAXSSM_MAX_BYTES", "1e3")
    assert_refused_cheaply(RESULT, "the limit is 1,000")
    assert ssm.load(RESULT, max_bytes=1e7).method == "smc2"
    monkeypatch.setenv("JAXSSM_MAX_BYTES", "lots")
    assert_refused_cheaply(RESULT, "JAXSSM_MAX_BYTES must be a number of bytes")


def test_a_checkpoint_has_the_limit_too(tmp_path):
    write(tmp_path / "run", ARRAY, npy((10**12, 0)), kind="checkpoint")
    with pytest.raises(ssm.DataError, match=r"raise the limit by setting .* JAXSSM_MAX_BYTES"):
        CALLS["smc2"](0, MODEL, DATA, PRIORS, checkpoint=tmp_path / "run")
