"""Counts the arithmetic of `scgw_kernel`, on the host and on the stand-in for CuPy, by one rule for both.

NumPy has no hook for its operators. So `install` compiles the kernel anew as it is imported, with every binary operator
and every call passing through this module. It must come before any import of the kernel, in a process of its own.

A multiply-add counts 2, or 8 between complex numbers. A factorisation counts by its usual formula, and anything else
that makes an array counts one for each element of its largest array. Views and copies by assignment count nothing.
"""

import ast
import builtins
import collections
import importlib.abc
import importlib.machinery
import math
import operator
import sys
import threading

import numpy as np

from tests.support import strict_cupy

operations = collections.Counter()  # "host" and "device"
on_host = collections.Counter()  # by file and function
# In units of n³, for a real matrix.
FACTORISATIONS = {"inv": 2, "solve": 2, "cholesky": 1 / 3, "slogdet": 2 / 3, "det": 2 / 3, "eigvalsh": 2, "eigh": 9}
FACTORISATIONS |= {"qr": 2, "lstsq": 12, "pinv": 12, "svd": 12}
PRODUCTS = {"matmul", "imatmul", "dot"}
FREE = {"empty", "zeros", "full", "asarray", "asnumpy", "set", "reshape", "view", "swapaxes", "transpose"}
MAY_BE_FREE = {"conj", "astype", "ascontiguousarray", "diagonal"}
ARRAYS = (np.ndarray, strict_cupy.ndarray)
OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow", ast.MatMult: "matmul"}
_guard = threading.Lock()


def _share_memory(first, second):
    return np.may_share_memory(*(getattr(array, "_data", array) for array in (first, second)))


def _count(name, arguments, result):
    operands = [value for value in arguments if isinstance(value, ARRAYS)]
    arrays = operands + [value for value in (result,) if isinstance(value, ARRAYS)]
    if not arrays or name in FREE or (name in MAY_BE_FREE and _share_memory(arrays[0], result)):
        return
    for_complex = 4 if any(array.dtype.kind == "c" for array in arrays) else 1
    if name in PRODUCTS and operands:
        amount = 2 * for_complex * result.size * operands[0].shape[-1]
    elif name in FACTORISATIONS and operands:
        amount = FACTORISATIONS[name] * for_complex * operands[0].size * min(operands[0].shape[-2:])
    elif name in ("tensordot", "einsum"):  # the root of this is the product of all lengths, for two operands
        amount = 2 * for_complex * max(math.sqrt(math.prod(a.size for a in arrays)), *(a.size for a in arrays))
    elif name == "take":
        amount = result.size
    else:
        amount = max(array.size for array in arrays)
    is_on_device = any(isinstance(array, strict_cupy.ndarray) for array in arrays)
    with _guard:
        operations["device" if is_on_device else "host"] += amount
        if not is_on_device:
            code = sys._getframe(2).f_code
            on_host[f"{code.co_filename.rpartition('scgw_kernel/')[2]}: {code.co_name}"] += amount


def _operator(name, left, right):
    result = getattr(operator, name)(left, right)
    _count(name, (left, right), result)
    return result


def _addend(value):
    """The right side of += and its like, which costs one operation for each of its elements."""
    _count("iadd", (value,), None)
    return value


def _function(function):
    """A function of NumPy, SciPy or the stand-in, or a method of an array, made to count."""
    owner, module = getattr(function, "__self__", None), getattr(function, "__module__", None) or ""
    is_numerical = module.startswith(("numpy", "scipy", strict_cupy.__name__)) or isinstance(function, np.ufunc)
    if isinstance(function, type) or not (is_numerical or isinstance(owner, ARRAYS) or function is abs):
        return function

    def counted(*arguments, **keywords):
        result = function(*arguments, **keywords)
        _count(getattr(function, "__name__", ""), (owner, *arguments), result)
        return result

    return counted


class _Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node):
        self.generic_visit(node)
        name = OPERATORS.get(type(node.op))
        return node if name is None else _call("_counted_operator", ast.Constant(name), node.left, node.right)

    def visit_AugAssign(self, node):
        self.generic_visit(node)
        node.value = _call("_counted_addend", node.value)
        return node

    def visit_Call(self, node):
        self.generic_visit(node)
        node.func = _call("_counted_function", node.func)
        return node


def _call(name, *arguments):
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, name):
        """Neither read from the cache of compiled files, nor written to it."""
        tree = _Rewriter().visit(ast.parse(self.get_source(name)))
        return compile(ast.fix_missing_locations(tree), self.path, "exec")


class _Finder(importlib.abc.MetaPathFinder):
    def find_spec(self, name, path, target=None):
        if not name.startswith("scgw_kernel."):
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if spec:
            spec.loader = _Loader(name, spec.origin)
        return spec


def install():
    assert not any(name.startswith("scgw_kernel.") for name in sys.modules), "the kernel is imported already"
    vars(builtins).update(_counted_operator=_operator, _counted_addend=_addend, _counted_function=_function)
    sys.meta_path.insert(0, _Finder())
