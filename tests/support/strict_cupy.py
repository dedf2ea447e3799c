"""A stand-in for CuPy that computes with NumPy, and is stricter than a GPU.

It refuses any mix of host and device arrays, any use of an array that another stream has not finished, any name that
is not written out here, and more memory than the device has. Every call is recorded, so that it can be held against the
real wheel, and counted: each that computes or copies is one launch.
"""

import collections
import contextlib
import operator
import sys
import threading
import types
import weakref

import numpy as np

calls = set()  # (dotted name, number of positional arguments, keyword names)
counts = collections.Counter()  # "launches", "transfers", "bytes", "streams", and the "handles" of cuBLAS and cuSOLVER
# In bytes. The pool holds the arrays in use and the blocks that it has `kept`. `pinned` is on the host.
memory = {"total": 40_000_000, "used": 0, "peak": 0, "kept": 0, "pool peak": 0, "limit": 0, "pinned": 0}
bus_ids = ["0000:07:00.0", "0000:0B:00.0"]  # of the visible devices
_free_blocks = collections.Counter()  # by stream and size
streams_used = set()
contexts = set()  # the devices that have been touched
_local = threading.local()
_counting = threading.RLock()


def _count(**amounts):
    with _counting:
        counts.update(amounts)


def install(put=operator.setitem):
    """Take the place of CuPy. A test passes its `monkeypatch.setitem`."""
    put(sys.modules, "cupy", sys.modules[__name__])
    put(sys.modules, "cupyx", types.SimpleNamespace(errstate=_errstate))
    _set_limit(size=0)
    _free_all_blocks()


@contextlib.contextmanager
def _errstate(*, linalg):
    """As in CuPy, it holds for one thread."""
    _record("cupyx.errstate", (), {"linalg": linalg})
    earlier, _local.linalg = getattr(_local, "linalg", "ignore"), linalg
    try:
        yield
    finally:
        _local.linalg = earlier


def _take(stream, size):
    """As CuPy's pool does: a freed block serves its own stream alone, and goes back only if room runs out."""
    with _counting:
        room = min(memory["total"], memory["limit"] or memory["total"]) - memory["used"]
        if _free_blocks[stream, size]:
            _free_blocks[stream, size] -= 1
            memory["kept"] -= size
        elif size > room:
            raise MemoryError(f"the device has no room for {size} bytes")
        elif size > room - memory["kept"]:
            _free_all_blocks()
        memory["used"] += size
        memory["peak"] = max(memory["peak"], memory["used"])
        memory["pool peak"] = max(memory["pool peak"], memory["used"] + memory["kept"])


def _give_back(stream, size):
    with _counting:
        _free_blocks[stream, size] += 1
        memory["used"] -= size
        memory["kept"] += size


def _free_all_blocks():
    with _counting:
        _free_blocks.clear()
        memory["kept"] = 0


def _set_limit(**keywords):
    _record("cuda.MemoryPool.set_limit", (), keywords)
    memory["limit"] = operator.index(keywords["size"])


def _need_handle():
    """CuPy makes one for each thread."""
    if not getattr(_local, "has_handle", False):
        _local.has_handle = True
        _count(handles=1)


def _record(name, arguments=(), keywords=()):
    calls.add((name, len(arguments), tuple(sorted(keywords))))


class Stream:
    def __init__(self, **keywords):
        _record("cuda.Stream", (), keywords)
        _count(streams=1)
        self.finished = 0  # work queued in an earlier epoch is complete

    def synchronize(self):
        _record("cuda.Stream.synchronize")
        self.finished += 1

    def use(self):
        _record("cuda.Stream.use")
        _local.stream = self

    def __enter__(self):
        _local.stream = self

    def __exit__(self, *_):
        _local.stream = _DEFAULT


_DEFAULT = Stream()


def _current():
    return getattr(_local, "stream", _DEFAULT)


class Device:
    """As in CUDA, each thread starts on device 0, and making a device current opens a context on it."""

    def __init__(self, number):
        _record("cuda.Device", (number,))
        assert number in range(len(bus_ids))
        self.number = number

    def use(self):
        _record("cuda.Device.use")
        _local.device = self.number
        contexts.add(self.number)

    def __enter__(self):
        self.previous = getattr(_local, "device", 0)
        self.use()

    def __exit__(self, *_):
        Device(self.previous).use()


class _Memory:
    """An allocation, which views share, and the parts of it that some stream may still be writing."""

    def __init__(self, size):
        self._writes, self._guard = [], threading.Lock()
        _take(_current(), size)
        weakref.finalize(self, _give_back, _current(), size)

    def written(self, part):
        with self._guard:
            self._writes = [*self._unfinished(), (part, _current(), _current().finished)]
        streams_used.add(_current())
        contexts.add(getattr(_local, "device", 0))

    def _unfinished(self):
        return [(part, stream, epoch) for part, stream, epoch in self._writes if stream.finished == epoch]

    def check(self, part):
        if any(stream is not _current() and np.shares_memory(part, own) for own, stream, _ in self._unfinished()):
            raise RuntimeError("a device array was used before the stream that writes it was synchronised")


def _unwrap(value, is_read=True):
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, tuple | list):
        return type(value)(_unwrap(own, is_read) for own in value)
    if isinstance(value, ndarray):
        if is_read:
            value._memory.check(value._data)
        return value._data
    return value


def _wrap(result, order="C"):
    """CuPy has no scalars, and lays out what it makes in C order."""
    result = np.asarray(result, order=order)
    array = ndarray(result, _Memory(result.nbytes))
    array._memory.written(array._data)
    return array


def _forward(name, function):
    def forwarded(*arguments, **keywords):
        _record(name, arguments[1:] if name.startswith("ndarray.") else arguments, keywords)
        plain = _unwrap(arguments, is_read=False)
        result, source = function(*plain, **keywords), arguments[0]
        if isinstance(source, ndarray) and (result is plain[0] or _is_view(result, source._data)):
            return ndarray(result, source._memory)  # a view reads nothing
        _unwrap(arguments)
        _count(launches=name != "empty")
        if "matmul" in name or "linalg" in name:
            _need_handle()
        if isinstance(result, tuple):  # a plain one, without NumPy's names, and with matrices as cuSOLVER leaves them
            return tuple(_wrap(part, "F" if name == "linalg.eigh" else "C") for part in result)
        return _wrap(result)

    forwarded.__name__ = name.rpartition(".")[2]
    return forwarded


def _is_view(part, whole):
    return isinstance(part, np.ndarray) and (
        np.may_share_memory(part, whole) or (not part.size and part.base is not None)
    )


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data, memory):
        self._data, self._memory = data, memory
        self.shape, self.dtype, self.nbytes, self.size = data.shape, data.dtype, data.nbytes, data.size

    @property
    def __cuda_array_interface__(self):
        """What mpi4py reads. MPI knows nothing of streams, so all of them must have finished."""
        if any(np.shares_memory(self._data, own) for own, *_ in self._memory._unfinished()):
            raise RuntimeError("a device array was handed to MPI before its stream was synchronised")
        _count(handed_to_mpi=1)
        return self._data.__array_interface__ | {"version": 3}

    def __array__(self, *_, **__):
        raise TypeError("a device array was converted implicitly")

    __float__ = __bool__ = __index__ = __iter__ = __array__

    def __len__(self):
        return len(self._data)

    def __setitem__(self, key, value):
        part = self._data[_unwrap(key)]
        part = part if np.may_share_memory(part, self._data) else self._data
        self._memory.check(part)
        if np.iscomplexobj(_unwrap(value)) and self.dtype.kind != "c":
            raise TypeError("an imaginary part would be lost")
        self._data[_unwrap(key)] = _unwrap(value)
        _count(launches=1)
        self._memory.written(part)

    def set(self, array):
        _record("ndarray.set", (array,))
        assert isinstance(array, np.ndarray) and (array.shape, array.dtype) == (self.shape, self.dtype)
        _count(transfers=1, bytes=array.nbytes)
        _unwrap(self)[...] = array
        self._memory.written(self._data)

    def _in_place(self, function, other):
        function(_unwrap(self), _unwrap(other))
        self._memory.written(self._data)
        _count(launches=1)
        return self

    def __iadd__(self, other):
        return self._in_place(operator.iadd, other)

    def __imul__(self, other):
        return self._in_place(operator.imul, other)


def _view(array, dtype):
    """Another size of element needs an array that is contiguous as a whole, in older releases of CuPy."""
    if np.dtype(dtype).itemsize != array.itemsize and not array.flags.c_contiguous:
        raise ValueError("to change to a dtype of a different size, the array must be C-contiguous")
    return array.view(dtype)


def _take_along(array, indices, axis=None):
    """CuPy has no `mode`, and would wrap an index that is out of bounds without a word."""
    return array.take(indices, axis)


def _largest(array, axis=None):
    """CuPy has no `initial`. It would order complex numbers, which is never meant."""
    if array.dtype.kind == "c":
        raise TypeError("complex numbers have no largest")
    return array.max(axis)


for _name in ("abs", "add", "radd", "sub", "mul", "rmul", "truediv", "pow", "neg", "matmul", "getitem"):
    setattr(ndarray, f"__{_name}__", _forward(f"ndarray.__{_name}__", getattr(np.ndarray, f"__{_name}__")))
for _name in ("astype", "conj", "copy", "reshape", "sum", "swapaxes", "transpose"):
    setattr(ndarray, _name, _forward(f"ndarray.{_name}", getattr(np.ndarray, _name)))
for _name, _function in ("view", _view), ("take", _take_along), ("max", _largest):
    setattr(ndarray, _name, _forward(f"ndarray.{_name}", _function))
for _name in ("real", "imag", "T"):
    setattr(ndarray, _name, property(_forward(f"ndarray.{_name}", operator.attrgetter(_name))))


def asarray(array):
    _record("asarray", (array,))
    assert isinstance(array, np.ndarray), "only host arrays are uploaded"
    _count(transfers=1, bytes=array.nbytes)
    memory["pinned"] = max(memory["pinned"], array.nbytes)  # CuPy stages the copy, and keeps that buffer
    return _wrap(array.copy())


def asnumpy(array):
    _record("asnumpy", (array,))
    assert isinstance(array, ndarray), "only device arrays are downloaded"
    _count(transfers=1, bytes=array.nbytes)
    return _unwrap(array).copy()


def _constant(name, value):
    return lambda: _record(name) or value()


def _cholesky(matrices):
    """Unless it is told to raise, CuPy returns what the solver has left of a matrix that is not positive."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if getattr(_local, "linalg", "ignore") == "raise":
            raise
        return np.tril(np.abs(matrices)).astype(matrices.dtype)


def _inverse(matrices):
    with _counting:
        counts["largest inverse"] = max(counts["largest inverse"], matrices.shape[-1])
    return np.linalg.inv(matrices)


def _of_one_matrix(solver):
    """CuPy sends a stack to another solver, Jacobi's, with a tolerance and a limit on its sweeps."""

    def solve(matrix):
        if matrix.ndim != 2:
            raise ValueError("a stack would not be diagonalised as LAPACK does it")
        return solver(matrix)

    return solve


def _log(values):
    with np.errstate(all="ignore"):  # a device gives no warnings
        return np.log(values)


def matmul(first, second, *, out):
    _record("matmul", (first, second), {"out": out})
    if not out._data.flags.c_contiguous or not first.dtype == second.dtype == out.dtype:
        raise ValueError("CuPy would take a copy here")
    np.matmul(*_unwrap((first, second)), out=_unwrap(out))
    out._memory.written(out._data)
    _count(launches=1)
    _need_handle()
    return out


float64 = np.float64
_PLAIN = "arange", "zeros", "eye", "trace", "diagonal", "ascontiguousarray", "concatenate", "stack", "einsum", "maximum"
globals().update({name: _forward(name, getattr(np, name)) for name in _PLAIN})
get_default_memory_pool = _constant(
    "get_default_memory_pool",
    lambda: types.SimpleNamespace(
        used_bytes=_constant("cuda.MemoryPool.used_bytes", lambda: memory["used"]),
        free_bytes=_constant("cuda.MemoryPool.free_bytes", lambda: memory["kept"]),
        get_limit=_constant("cuda.MemoryPool.get_limit", lambda: memory["limit"]),
        set_limit=_set_limit,
        free_all_blocks=_constant("cuda.MemoryPool.free_all_blocks", _free_all_blocks),
    ),
)
log = _forward("log", _log)
empty = _forward("empty", lambda shape, dtype: np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 1, dtype))
linalg = types.SimpleNamespace(
    cholesky=_forward("linalg.cholesky", _cholesky),
    inv=_forward("linalg.inv", _inverse),
    slogdet=_forward("linalg.slogdet", np.linalg.slogdet),
    eigh=_forward("linalg.eigh", _of_one_matrix(np.linalg.eigh)),
    eigvalsh=_forward("linalg.eigvalsh", _of_one_matrix(np.linalg.eigvalsh)),
)
cuda = types.SimpleNamespace(
    Stream=Stream,
    Device=Device,
    get_current_stream=_constant("cuda.get_current_stream", _current),
    runtime=types.SimpleNamespace(
        getDeviceCount=_constant("cuda.runtime.getDeviceCount", lambda: len(bus_ids)),
        getDevice=_constant("cuda.runtime.getDevice", lambda: getattr(_local, "device", 0)),
        deviceGetPCIBusId=lambda device: _record("cuda.runtime.deviceGetPCIBusId", (device,)) or bus_ids[device],
        memGetInfo=_constant(
            "cuda.runtime.memGetInfo", lambda: (memory["total"] - memory["used"] - memory["kept"], memory["total"])
        ),
        getDeviceProperties=lambda device: (
            _record("cuda.runtime.getDeviceProperties", (device,)) or {"name": b"stand-in"}
        ),
    ),
)
