import ast
import gc

from risdfrc.provenance import modules_behind, spelled, syntax_tree


def test_modules_are_read_although_garbage_collection_parses_other_code():
    def parse_other_code(*_):
        ast.parse("other = 1")

    modules = modules_behind("risdfrc.scenario")
    expected = [spelled(syntax_tree(module)) for module in modules]
    gc.callbacks.append(parse_other_code)
    try:
        found = [syntax_tree(module) for module in modules]
    finally:
        gc.callbacks.remove(parse_other_code)
    assert [spelled(tree) for tree in found] == expected
    assert gc.isenabled()
