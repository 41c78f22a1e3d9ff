import ast
import gc

from risdfrc.provenance import spelled, syntax_tree


def test_a_module_is_read_although_garbage_collection_parses_other_code():
    def parse_other_code(*_):
        ast.parse("other = 1")

    expected = spelled(syntax_tree("risdfrc.scenario"))
    gc.callbacks.append(parse_other_code)
    try:
        found = syntax_tree("risdfrc.scenario")
    finally:
        gc.callbacks.remove(parse_other_code)
    assert spelled(found) == expected and gc.isenabled()
