"""`.wmoments` on a DataTree: the same calls, made on each node that has their dimensions."""

import functools
from collections.abc import Callable
from typing import Any

import xarray as xr

from xmoments._api.methods import Statistics
from xmoments._api.weighted_moments import WeightedMoments
from xmoments._cf.roles import auxiliaries
from xmoments._engine.arrays import LacksError
from xmoments._labels.display import Displayed
from xmoments._labels.inputs import factors_of

_INPUTS = "weights", "errors", "noise", "other"
#: Takes a node's data, and returns its accessor, its groups or its windows.
Cells = Callable[[xr.Dataset], Any]


class TreeStatistics(Displayed):
    """Every statistic, for one way of grouping the points of each node. Each gives a tree."""

    def __init__(self, tree: xr.DataTree, cells: Cells = WeightedMoments) -> None:
        self._tree, self._cells = tree, cells

    def _facts(self) -> dict[str, str]:
        return {"Nodes": ", ".join(node.path for node in self._tree.subtree if node.data_vars)}

    def _each(self, method: str, *args: Any, **keywords: Any) -> xr.DataTree:
        tree = self._tree
        paths = {node.path: node.relative_to(tree) for node in tree.subtree}
        nodes = {paths[node.path]: _data_of(node) for node in tree.subtree}
        results, lacks = {}, []
        for node, (path, data) in zip(tree.subtree, nodes.items(), strict=True):
            own = {role: _from_above(node, keywords[role]) for role in _INPUTS if role in keywords}
            try:
                results[path] = getattr(self._cells(data), method)(*args, **keywords | own)
            except LacksError as error:
                lacks.append((len(data.data_vars), error))
            except (ValueError, TypeError) as error:
                if data.data_vars:
                    kind = ValueError if isinstance(error, ValueError) else TypeError
                    raise kind(f"in the node {path!r}, {error}") from error
        if not results:
            _, cause = max(lacks, key=lambda lack: lack[0], default=(0, "the tree has no data"))
            raise ValueError(f"no node can be reduced: {cause}")

        # A node that only lends its children a coordinate can't keep one that they have lost.
        lost = {dim for path in results for dim in _changed_dims(nodes[path], results[path])}
        given = [own for value in (*args, *keywords.values()) for own in factors_of(value)]
        inputs = [value for value in given if isinstance(value, str)]
        for node in tree.subtree:
            if (path := paths[node.path]) not in results:
                data, roles = nodes[path], [*auxiliaries(nodes[path].variables), *inputs]
                held = {dim for n, v in data.data_vars.items() if n not in roles for dim in v.dims}
                results[path] = data.drop_dims(lost.intersection(data.dims) - held)
        return xr.DataTree.from_dict({path: results[path] for path in nodes}, name=tree.name)


def _from_above(node: xr.DataTree, argument: Any) -> Any:
    """Replace the names that a node lacks by the nearest such variables of the nodes above it."""

    def found(name: Any) -> Any:
        if not isinstance(name, str) or name in node.variables or name in node.coords:
            return name
        return next((above[name] for above in node.parents if name in above.data_vars), name)

    factors = list(map(found, factors_of(argument)))
    return factors if factors[1:] else factors[0]


def _data_of(node: xr.DataTree) -> xr.Dataset:
    """Return a node's data, with those of its parents' coordinates that it uses."""
    data = node.to_dataset()
    used = {
        dim for array in node.to_dataset(inherit=False).variables.values() for dim in array.dims
    }
    return data.drop_dims([dim for dim in data.dims if dim not in used])


def _changed_dims(data: xr.Dataset, result: xr.Dataset) -> list[Any]:
    return [
        dim
        for dim in data.dims
        if dim not in result.dims or not data[dim].variable.equals(result[dim].variable)
    ]


class TreeReductions(TreeStatistics):
    """Statistics and their errors, for cells that share no points."""


class TreeMoments(TreeReductions):
    """Weighted statistics of each node of a tree; the same object as ``tree.wmoments``."""


def _statistic(name: str) -> Any:
    @functools.wraps(getattr(WeightedMoments, name), ["__name__", "__doc__"])
    def method(self: TreeStatistics, *args: Any, **keywords: Any) -> xr.DataTree:
        return self._each(name, *args, **keywords)

    return method


def _grouping(name: str, kind: type[TreeStatistics]) -> Any:
    @functools.wraps(getattr(WeightedMoments, name), ["__name__", "__doc__"])
    def method(self: TreeMoments, *args: Any, **keywords: Any) -> TreeStatistics:
        return kind(
            self._tree, lambda data: getattr(WeightedMoments(data), name)(*args, **keywords)
        )

    return method


for _name in vars(Statistics):
    if not _name.startswith("_"):
        setattr(TreeStatistics, _name, _statistic(_name))
TreeReductions.jackknife = _statistic("jackknife")  # type: ignore[attr-defined]
for _name in "anomalies", "exceeds":
    setattr(TreeMoments, _name, _statistic(_name))
for _name in "groupby", "groupby_bins", "resample", "coarsen", "ragged":
    setattr(TreeMoments, _name, _grouping(_name, TreeReductions))
for _name in "rolling", "rolling_exp", "cumulative":
    setattr(TreeMoments, _name, _grouping(_name, TreeStatistics))

xr.register_datatree_accessor("wmoments")(TreeMoments)
