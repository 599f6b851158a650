"""What a memoized result depends on, tried in a namespace that is edited as a notebook's is."""

import importlib
import itertools
import sys
from contextlib import closing

import pytest

PRELUDE = """
import collections, contextlib, dataclasses, enum, functools, logging, sqlite3, threading, types
import numpy
"""
_numbers = itertools.count()


@pytest.fixture
def shared():
    return False


class Notebook:
    """Runs cells. `run` returns what `f(1)` gives, and whether that was a hit."""

    def __init__(self, cache, cell, **options):
        self._cache, self._memoize = cache, cache.memoize(name="f", **options)
        self.globals = {"__name__": "__main__", "cache": cache}
        self.execute(PRELUDE + cell)

    def execute(self, cell):
        exec(compile(cell, f"<cell {next(_numbers)}>", "exec"), self.globals)
        if not hasattr(self.globals["f"], "cache_delete"):
            self.globals["f"] = self._memoize(self.globals["f"])

    def run(self, call="f(1)"):
        misses = self._cache.stats()["misses"]
        return eval(call, self.globals), self._cache.stats()["misses"] == misses


# Each is a program in which f(1) is 1, and a cell that makes it 2.
EDITS = {
    "body": ("def f(x): return x", "def f(x): return x + 1"),
    "constant": ("N = 1\ndef f(x): return N", "N = 2"),
    "default": ("def f(x, y=1): return y", "f.__wrapped__.__defaults__ = (2,)"),
    "helper": ("g = lambda: 1\nh = lambda: g()\ndef f(x): return h()", "g = lambda: 2"),
    "helper's code": ("g = lambda: 1\ndef f(x): return g()", "g.__code__ = (lambda: 2).__code__"),
    "helper's default": ("def g(*, y=1): return y\nf = lambda x: g()", "def g(*, y=2): return y"),
    "shadowed built-in": ("def f(x): return abs(x)", "abs = lambda x: 2"),
    "comprehension": ("N = 1\ndef f(x): return [(lambda: N)() for _ in 'a'][0]", "N = 2"),
    "class body": ("N = 1\ndef f(x):\n class A: n = N\n return A.n", "N = 2"),
    "list": ("L = [[1]]\ndef f(x): return L[0][0]", "L[0][0] = 2"),
    "deep list": ("L = [1]\nD = [[[[[[[[[[L]]]]]]]]]]\nf = lambda x: int(str(D)[11])", "L[0] = 2"),
    "dict": ("D = {'a': 1}\ndef f(x): return D.get('a')", "D['a'] = 2"),
    "dict's order": ("D = {1: 0, 2: 0}\ndef f(x): return next(iter(D))", "D[1] = D.pop(1)"),
    "ordered dict": (
        "D = collections.OrderedDict({1: 0, 2: 0})\ndef f(x): return next(iter(D))",
        "D.move_to_end(1)",
    ),
    "set": ("S = {1}\ndef f(x): return max(S)", "S.add(2)"),
    "array": ("A = numpy.ones(9999, int)\ndef f(x): return A[5000]", "A[5000] = 2"),
    "read-only view": (
        "A = numpy.ones(9, int)\nV = A[:]\nV.flags.writeable = False\ndef f(x): return V[0]",
        "A[0] = 2",
    ),
    "object array": ("A = numpy.array([1, 'a'], object)\ndef f(x): return A[0]", "A[0] = 2"),
    "attribute": ("o = types.SimpleNamespace(n=1)\ndef f(x): return o.n", "o.n = 2"),
    "slot": (
        "class A: __slots__ = 'n',\no = A()\no.n = 1\ndef f(x): return o.n",
        "o.n = 2",
    ),
    "named tuple": (
        "t = collections.namedtuple('T', 'a')([1])\ndef f(x): return t.a[0]",
        "t.a[0] = 2",
    ),
    "object with a lock": (
        "class A:\n def get(self): return self.n\n"
        "o = A()\no.n, o.lock = 1, threading.Lock()\ndef f(x): return o.get()",
        "o.n = 2",
    ),
    "thread local": ("t = threading.local()\nt.n = 1\ndef f(x): return t.n", "t.n = 2"),
    "method of a base": (
        "class A:\n def m(self): return 1\nclass B(A): pass\ndef f(x): return B().m()",
        "A.m = lambda self: 2",
    ),
    "new override": (
        "class A: n = 1\nclass B(A): pass\ndef f(x): return B.n",
        "B.n = 2",
    ),
    "renamed attribute": (
        "class A: m = 0\ndef f(x): return getattr(A, 'n', 1)",
        "del A.m\nA.n = 2",
    ),
    "property": (
        "N = 1\nclass A:\n p = property(lambda self: N)\no = A()\ndef f(x): return o.p",
        "N = 2",
    ),
    "static method": (
        "N = 1\nclass A:\n m = staticmethod(lambda: N)\ndef f(x): return A.m()",
        "N = 2",
    ),
    "dataclass": (
        "@dataclasses.dataclass\nclass A: n: int = 1\ndef f(x): return A().n",
        "@dataclasses.dataclass\nclass A: n: int = 2",
    ),
    "enum": (
        "class E(enum.Enum): A = 1\ndef f(x): return E.A.value",
        "class E(enum.Enum): A = 2",
    ),
    "method of an enum": (
        "N = 1\nclass E(enum.Enum):\n A = 1\n def __int__(self): return N\nf = lambda x: int(E.A)",
        "N = 2",
    ),
    "function's attribute": ("def g(): return g.n\ng.n = 1\ndef f(x): return g()", "g.n = 2"),
    "table of functions": ("N = 1\nT = {1: lambda: N}\ndef f(x): return T[x]()", "N = 2"),
    "partial": ("N = 1\nf = functools.partial(lambda y, x: N, 0)", "N = 2"),
    "callable object": ("N = 1\nclass A:\n __call__ = lambda self, x: N\nf = A()", "N = 2"),
    "lru_cache": ("N = 1\ng = functools.lru_cache(0)(lambda: N)\nf = lambda x: g()", "N = 2"),
    "singledispatch": (
        "g = functools.singledispatch(lambda x: 1)\ndef f(x): return g(x)",
        "g.register(int, lambda x: 2)",
    ),
    "context manager": (
        "N = 1\n@contextlib.contextmanager\ndef g(): yield N\ndef f(x):\n with g() as n: return n",
        "N = 2",
    ),
    "vectorize": ("N = 1\ng = numpy.vectorize(lambda x: N)\nf = lambda x: int(g(x))", "N = 2"),
    "ufunc": ("N = 1\ng = numpy.frompyfunc(lambda x: N, 1, 1)\nf = lambda x: g(x)", "N = 2"),
    "subclass": (
        "N = 1\nclass A: pass\nclass B(A):\n m = lambda: N\n"
        "f = lambda x: A.__subclasses__()[0].m()",
        "N = 2",
    ),
    "new subclass": (
        "class A: pass\nclass B(A): pass\nf = lambda x: len(A.__subclasses__())",
        "class C(A): pass",
    ),
    "annotation": (
        "from inspect import signature\ndef g() -> 1: pass\n"
        "f = lambda x: signature(g).return_annotation",
        "def g() -> 2: pass",
    ),
    "memoized helper": ("N = 1\ng = cache.memoize()(lambda: N)\ndef f(x): return g()", "N = 2"),
    "mutual recursion": (
        "N = 1\ndef g(x): return f(x - 1)\ndef f(x): return g(x) if x else N",
        "N = 2",
    ),
    "cycle": ("L = [1]\nL.append(L)\ndef f(x): return L[1][1][0]", "L[0] = 2"),
    "sentinel": ("A, B = object(), object()\nM = A\nf = lambda x: 1 if M is A else 2", "M = B"),
    "captured list": ("L = [1]\nf = (lambda L: lambda x: L[0])(L)", "L[0] = 2"),
    "what only another method assigns": (
        "N = 1\nclass A:\n def bump(self):\n  global N\n  N += 1\ndef f(x): return A and N",
        "A().bump()",
    ),
    "beside a count": (
        "D = {'n': 1, 'calls': 0}\ndef f(x):\n D['calls'] += 1\n return D['n']",
        "D['n'] = 2",
    ),
    "object that counts": (
        "class A:\n n, calls = 1, 0\n def get(self):\n  self.calls += 1\n  return self.n\n"
        "o = A()\ndef f(x): return o.get()",
        "o.n = 2",
    ),
    "method named as a list's": (
        "class A:\n def add(self, x): return self.n\no = A()\no.n = 1\nf = lambda x: o.add(x)",
        "o.n = 2",
    ),
    "loaded once": (
        "M = None\ndef f(x):\n global M\n if M is None: M = 1\n return M",
        "M = 2",
    ),
    "directory": (
        "d = cache.directory('a')\nd['k'] = b'1'\ndef f(x): return int(d['k'])",
        "d = cache.directory('b')\nd['k'] = b'2'",
    ),
    "connection": (
        "class C:\n def close(self): pass\n def __reduce__(self): raise TypeError\n"
        "c = C()\nc.n = 1\ndef f(x): return vars(c)['n']",
        "c = C()\nc.n = 2",
    ),
}


@pytest.mark.parametrize(("program", "edit"), EDITS.values(), ids=EDITS)
def test_an_edit_costs_a_miss_and_the_same_program_hits(cache, caplog, program, edit):
    notebook = Notebook(cache, program)
    assert [notebook.run(), notebook.run()] == [(1, False), (1, True)]
    notebook.execute(edit)
    assert [notebook.run(), notebook.run()] == [(2, False), (2, True)]
    commented = program.replace("\n", "  # A comment.\n\n")
    assert Notebook(cache, commented).run() == (1, True)
    assert caplog.messages == []


# Each is a set-up, and a statement with which f counts its calls.
COUNTERS = {
    "global": ("n = 0", "global n; n += 1"),
    "global that is read": ("n = 0", "global n; n = n + 1; str(n)"),
    "list": ("calls = []", "calls.append(x)"),
    "list that is read": ("calls = []", "calls.append(x); str(calls)"),
    "item": ("calls = collections.Counter()", "calls[x] += 1"),
    "item that is got": ("calls = {}", "calls[x] = calls.get(x, 0) + 1"),
    "attribute": ("o = types.SimpleNamespace(n=0)", "o.n += 1"),
    "class attribute": ("class A:\n n = 0\n def m(self): type(self).n += 1", "A().m()"),
    "function attribute": ("def g(): g.n += 1\ng.n = 0", "g()"),
    "method": ("class A:\n n = 0\n def m(self): self.n += 1\no = A()", "o.m()"),
    "helper's parameter": ("calls = []\ndef g(into): into.append(1)", "g(calls)"),
    "alias": ("calls = []", "alias = calls; alias.append(x)"),
    "cached property": ("class A:\n p = functools.cached_property(lambda _: 1)\no = A()", "o.p"),
    "default dict": ("graph = collections.defaultdict(list)", "graph[x]"),
    "iterator": ("numbers = iter(range(99))", "next(numbers)"),
    "helper's table": ("T = {}\ndef g(x): return T.setdefault(x, x)", "g(x)"),
    "helper's default": ("def g(x, seen=[]): seen.append(x)", "g(x)"),
    "cache": ("", "cache.incr('calls', default=0)"),
    "lock and logger": ("L, log = threading.Lock(), logging.getLogger()", "L.locked(); log.info"),
}


@pytest.mark.parametrize(("set_up", "count"), COUNTERS.values(), ids=COUNTERS)
def test_a_function_that_counts_its_calls_hits(cache, set_up, count):
    program = f"{set_up}\ndef f(x):\n {count}\n return x and f(x - 1) + f(x - 1) + 1"
    notebook, misses = Notebook(cache, program), cache.stats()["misses"]
    assert notebook.run("f(5)") == (31, False)
    assert cache.stats()["misses"] == misses + 6
    assert notebook.run("f(3)") == Notebook(cache, program).run("f(3)") == (7, True)


def test_a_count_that_is_reset_from_outside_costs_no_miss(cache):
    program = (
        "n, calls = 0, []\ndef f(x):\n global n\n n += 1\n calls.append(x)\n return len(calls)"
    )
    notebook = Notebook(cache, program)
    notebook.run()
    notebook.execute("n, calls = 7, [7, 7]")
    assert notebook.run() == (1, True)


def test_a_table_that_was_filled_before_an_edit_does_not_reach_a_fresh_run(cache):
    program = "N = {}\nT = dict()\ndef f(x): return T.setdefault(x, N)"
    notebook = Notebook(cache, program.format(1))
    notebook.run()
    notebook.execute("N = 2")
    assert notebook.run() == (1, False)
    assert Notebook(cache, program.format(2)).run() == (2, False)


@pytest.mark.parametrize(
    "hook", ["db.row_factory = lambda *_: [{}]", "db.create_function('abs', 1, lambda _: {})"]
)
def test_the_code_that_a_connection_calls_counts(cache, tmp_path, hook):
    program = f"db = sqlite3.connect({str(tmp_path / 'db')!r})\n"
    program += "def f(x): return db.execute('select abs(1)').fetchone()[0]\n"
    for number in (2, 3):
        notebook = Notebook(cache, program + hook.format(number))
        with closing(notebook.globals["db"]):
            assert [notebook.run(), notebook.run()] == [(number, False), (number, True)]
            notebook.execute("db.row_factory = lambda *_: [4]")
            assert notebook.run()[0] == 4


def test_a_global_connection_counts_by_where_it_leads(cache, tmp_path):
    def notebook_for(name):
        program = f"db = sqlite3.connect({str(name)!r})\ndef f(x): return db.total_changes"
        return Notebook(cache, program)

    names = tmp_path / "a", tmp_path / "a", tmp_path / "b", ":memory:", ":memory:"
    notebooks = list(map(notebook_for, names))
    assert [each.run()[1] for each in notebooks] == [False, True, False, False, False]
    notebooks[0].globals["db"].close()
    notebooks[0].globals["db"] = notebooks[1].globals["db"]
    assert [notebooks[0].run()[1] for _ in range(2)] == [False, True]
    for each in notebooks:
        each.globals["db"].close()


def test_the_functions_and_classes_in_arguments_count(cache):
    notebook = Notebook(cache, "def f(x): return x()")
    for number in (1, 2):
        notebook.execute(f"N = {number}\ng = lambda: N\nclass A:\n __call__ = lambda self: N")
        for call in ("f(g)", "f(A())"):
            assert [notebook.run(call), notebook.run(call)] == [(number, False), (number, True)]


def test_a_version_stands_in_for_the_code(cache):
    program = "def g(): return {}\ndef make(y):\n def f(x): return g() + y\n return f\nf = make({})"
    assert Notebook(cache, program.format(1, 0), version=1).run() == (1, False)
    assert Notebook(cache, program.format(2, 0).replace("+", "-"), version=1).run() == (1, True)
    assert Notebook(cache, program.format(2, 0), version=2).run() == (2, False)
    assert Notebook(cache, program.format(2, 5), version=2).run() == (7, False)
    lambdas = [cache.memoize(version=1)(each) for each in (lambda: 1, lambda: 2)]
    assert [each() for each in lambdas] == [1, 2]


def test_a_version_does_not_stand_in_for_data(cache):
    notebook = Notebook(cache, "N = 1\ndef g(): return N\ndef f(x): return g()", version=1)
    assert notebook.run() == (1, False)
    notebook.execute("log = logging.getLogger()\ndef f(x): log.info(numpy.sum); return abs(N) + 5")
    assert notebook.run() == (1, True)
    notebook.execute("N = 2")
    assert notebook.run() == (7, False)


def test_a_new_version_of_a_helper_costs_its_caller_a_miss(cache):
    program = "def g(): return 1\ng = cache.memoize(version={})(g)\ndef f(x): return g()"
    hits = [Notebook(cache, program.format(version)).run()[1] for version in (1, 1, 2)]
    assert hits == [False, True, False]


@pytest.fixture
def write_helpers(tmp_path, monkeypatch):
    """Write the package `tools` in a directory of that name, and forget what was imported."""

    def forget():
        for name in ("tools", "tools.helpers"):
            sys.modules.pop(name, None)

    def write(directory, number, is_forgotten=True):
        (package := tmp_path / directory / "tools").mkdir(parents=True, exist_ok=True)
        (package / "__init__.py").write_text("")
        (package / "helpers.py").write_text(f"LIMIT = {number}\ndef limit(): return LIMIT\n")
        monkeypatch.syspath_prepend(package.parent)
        if is_forgotten:
            forget()

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield write
    forget()


IMPORTS = [
    "import tools.helpers\ndef f(x): return tools.helpers.limit()",
    "from tools import helpers\ndef f(x): return helpers.LIMIT",
    "from tools import helpers\ndef f(x): return vars(helpers)['LIMIT']",
    "from tools import helpers\nf = (lambda module: lambda x: module.limit())(helpers)",
    "from tools.helpers import limit\ndef f(x): return limit()",
    "def f(x):\n import tools.helpers\n return tools.helpers.limit()",
    "def f(x):\n import tools.helpers as h\n return (lambda: h.LIMIT)()",
    "def f(x):\n def g():\n  import tools.helpers\n  return [tools][0]\n return g().helpers.LIMIT",
    "def f(x):\n from tools import helpers\n return helpers.limit()",
    "def f(x):\n from tools.helpers import LIMIT, limit\n return limit()",
    "__package__ = 'tools'\ndef f(x):\n from .helpers import LIMIT\n return LIMIT",
]


@pytest.mark.parametrize("program", IMPORTS)
def test_the_user_s_modules_are_followed(cache, write_helpers, program):
    for number, is_hit in (1, False), (1, True), (2, False):
        write_helpers("project", number)
        notebook = Notebook(cache, program)
        assert notebook.run() == (number, is_hit)
    write_helpers("project", 3, is_forgotten=False)
    importlib.reload(sys.modules["tools.helpers"])
    assert notebook.run() == (3, False)


@pytest.mark.parametrize("program", [IMPORTS[0], IMPORTS[4], IMPORTS[5]])
def test_installed_packages_are_not_followed(cache, write_helpers, program):
    for number, is_hit in (1, False), (2, True):
        write_helpers("site-packages", number)
        assert Notebook(cache, program).run() == (1, is_hit)


@pytest.mark.parametrize(("package", "results"), [("tools", [1, 1]), ("another", [1, 2])])
def test_a_package_beside_the_user_s_is_installed_if_pip_recorded_it(
    cache, write_helpers, tmp_path, package, results
):
    (record := tmp_path / "bundle" / "some-1.dist-info" / "RECORD").parent.mkdir(parents=True)
    record.write_text(f"{package}/__init__.py,,\n{package}/helpers.py,,\n")
    for number, result in enumerate(results, 1):
        write_helpers("bundle", number)
        assert Notebook(cache, IMPORTS[4]).run()[0] == result


def test_an_installed_package_that_calls_memoize_is_followed(cache, write_helpers):
    program = f"__name__ = 'tools.app'\n{IMPORTS[4]}\nf = cache.memoize()(f)"
    for number in (1, 2):
        write_helpers("site-packages", number)
        assert Notebook(cache, program).run() == (number, False)
